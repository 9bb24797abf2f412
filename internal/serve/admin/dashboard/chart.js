// A line chart of the server's history, in SVG.
import { el } from './dom.js'
import { compact, lapse, rate, time } from './format.js'

function svg(tag, attributes, ...children) {
  const node = document.createElementNS('http://www.w3.org/2000/svg', tag)
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value)
  node.append(...children)
  return node
}

// A scale takes the values, and returns its labelled levels, a value's height from 0 to 1, and how to write one.

export function linear(values) {
  const most = Math.max(1, ...values)
  const magnitude = 10 ** Math.floor(Math.log10(most))
  // The smallest round number that is not below any, and whose half is round too.
  const top = [1, 2, 4, 6, 8, 10].map((step) => step * magnitude).find((n) => n >= most)
  return { levels: [0, top / 2, top], height: (n) => n / top, label: compact, write: rate }
}

const rungs = [0.001, 0.01, 0.1, 1, 10, 120, 3600, 86400]

// For lengths of time, where a millisecond and a minute must both be seen. What is beyond a day is drawn at the top.
export function logarithmic(values) {
  const low = Math.min(Math.max(rungs.findLastIndex((n) => n <= Math.min(0.1, ...values)), 0), rungs.length - 2)
  const enough = rungs.findIndex((n, i) => i > low && n >= Math.max(0, ...values))
  const levels = rungs.slice(low, enough < 0 ? undefined : enough + 1)
  const height = (n) => Math.min(Math.max(Math.log(n / levels[0]) / Math.log(levels.at(-1) / levels[0]), 0), 1)
  return { levels, height, label: (n) => (n === 86400 ? '24 h' : lapse(n).replace('60 min', '1 h')), write: lapse }
}

// The Unix time that the pointer is at. Every chart shows the values there.
let pointed
const drawn = new Map()

function point(at) {
  pointed = at
  for (const readOut of drawn.values()) readOut()
}

// Draws series of { name, value(point), note?(point) } below the figure's caption. A value of null is left out.
export function chart(figure, history, series, { scale = linear, whenEmpty = '' } = {}) {
  const { from, until, step_secs: step, points } = history
  const { levels, height, label, write } = scale(series.flatMap((s) => points.map(s.value)).filter((n) => n !== null))
  const x = (at) => Math.min(Math.max((100 * (at - from)) / (until - from), 0), 100)
  const y = (n) => 100 - 100 * height(n)
  const middle = (p) => x(p.at + step / 2)

  const band = (name, start, end) => svg('rect', { class: name, x: start, width: Math.max(end - start, 0.4), y: 0, height: 100 })
  const bands = points.flatMap((p, i) => [
    ...(p.after_gap ? [band('gap', middle(points[i - 1]), middle(p))] : []),
    ...(p.storage_failed ? [band('failing', x(p.at), x(p.at + step))] : []),
  ])
  // A stroke starts with a line of no length, so that a lone point shows as a dot.
  const stroke = (s) => (p, i) => {
    if (s.value(p) === null) return ''
    const to = `${middle(p).toFixed(2)} ${y(s.value(p)).toFixed(2)}`
    return i === 0 || p.after_gap || s.value(points[i - 1]) === null ? `M${to}h0` : `L${to}`
  }
  const lines = series.map((s, i) => svg('path', { class: `series-${i}`, d: points.map(stroke(s)).join('') }))
  const grid = levels.map((n) => svg('line', { x1: 0, x2: 100, y1: y(n), y2: y(n) }))
  const labels = levels.map((n) => {
    const node = el('span', {}, label(n))
    node.style.top = `${y(n)}%`
    return node
  })
  const cursor = svg('line', { class: 'cursor', y1: 0, y2: 100 })
  const plot = svg('svg', { viewBox: '0 0 100 100', preserveAspectRatio: 'none' }, ...bands, ...grid, ...lines, cursor)
  const axis = el('div', { className: 'span', ariaHidden: 'true' })
  const legend = el('ul', { className: 'legend' })
  figure.replaceChildren(figure.firstElementChild, el('div', { className: 'plot', ariaHidden: 'true' }, plot, ...labels), axis, legend)

  function readOut() {
    const pointing = pointed >= from && pointed <= until
    const p = pointing ? points.find((p) => pointed >= p.at && pointed < p.at + step) : points.at(-1)
    cursor.setAttribute('visibility', pointing ? 'visible' : 'hidden')
    for (const end of ['x1', 'x2']) cursor.setAttribute(end, pointing ? x(pointed) : 0)
    const stamp = (at) => time(at, { seconds: until - from < 3600 || (at === pointed && step < 60) })
    axis.replaceChildren(...(pointing ? [el('b', {}, stamp(pointed))] : [from, (from + until) / 2, until].map((at) => el('span', {}, stamp(at)))))
    const items = series.map((s, i) => {
      const known = p && s.value(p) !== null
      return el('li', { className: `series-${i}` }, `${s.name} `, el('b', {}, known ? write(s.value(p)) : '–'), known && s.note ? ` ${s.note(p)}` : '')
    })
    legend.replaceChildren(...(items.length ? items : [el('li', {}, whenEmpty)]))
  }
  drawn.set(figure, readOut)
  readOut()
  figure.onpointermove = figure.onpointerdown = (event) => {
    const box = plot.getBoundingClientRect()
    point(from + ((until - from) * (event.clientX - box.left)) / box.width)
  }
  figure.onpointerleave = (event) => event.pointerType === 'touch' || point(undefined)
}
