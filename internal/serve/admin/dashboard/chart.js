// A line chart of the last minutes, in SVG.
import { el } from './dom.js'
import { compact, rate } from './format.js'

export const spanSeconds = 120

function svg(tag, attributes, ...children) {
  const node = document.createElementNS('http://www.w3.org/2000/svg', tag)
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value)
  node.append(...children)
  return node
}

// The smallest round number that is not below n, and whose half is round too.
function ceiling(n) {
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(n, 1)))
  return [1, 2, 4, 6, 8, 10].map((step) => step * magnitude).find((top) => top >= n)
}

// Draws series of { name, points: [{ age, value }] }, newest point last, below the figure's caption.
export function chart(figure, series, whenEmpty) {
  const points = series.flatMap((s) => s.points)
  const top = ceiling(Math.max(0, ...points.map((p) => p.value)))
  const span = Math.min(Math.max(30, ...points.map((p) => Math.ceil(p.age / 30) * 30)), spanSeconds)
  const levels = [0, 50, 100]
  const lines = series.map((s, i) =>
    svg('polyline', { class: `series-${i}`, points: s.points.map((p) => `${100 - (100 * p.age) / span},${100 - (100 * p.value) / top}`).join(' ') }),
  )
  const labels = levels.map((y) => {
    const label = el('span', {}, compact((top * (100 - y)) / 100))
    label.style.top = `${y}%`
    return label
  })
  const legend = series.map((s, i) => el('li', { className: `series-${i}` }, `${s.name} `, el('b', {}, rate(s.points.at(-1)?.value ?? 0))))
  const grid = levels.map((y) => svg('line', { x1: 0, x2: 100, y1: y, y2: y }))
  figure.replaceChildren(
    figure.firstElementChild,
    el('div', { className: 'plot', ariaHidden: 'true' }, svg('svg', { viewBox: '0 0 100 100', preserveAspectRatio: 'none' }, ...grid, ...lines), ...labels),
    el('div', { className: 'span', ariaHidden: 'true' }, el('span', {}, `${span} s ago`), el('span', {}, 'now')),
    el('ul', { className: 'legend' }, ...(legend.length ? legend : [el('li', {}, whenEmpty)])),
  )
}
