// Builds the page from nodes and text. Nothing is ever parsed as HTML.

export const $ = (id) => document.getElementById(id)

export function el(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties)
  node.append(...children)
  return node
}

// Replaces a node's children only if they differ, so that focus and selection survive a refresh.
export function fill(node, ...children) {
  const next = el('div', {}, ...children).childNodes
  const same = next.length === node.childNodes.length && [...next].every((child, i) => child.isEqualNode(node.childNodes[i]))
  if (!same) node.replaceChildren(...next)
}

// key tells apart buttons that look alike, so that fill does not keep one that acts on something else.
export function button(label, onclick, { className = '', key = '' } = {}) {
  return el('button', { type: 'button', value: key, className, onclick }, label)
}

export function onSubmit(id, handle) {
  $(id).addEventListener('submit', async (event) => {
    event.preventDefault()
    const fields = Object.fromEntries([...new FormData($(id))].map(([name, value]) => [name, value.trim()]))
    if (await handle(fields)) $(id).reset()
  })
}

const tones = new Map([
  ...['active', 'done', 'crawling', 'synced'].map((status) => [status, 'good']),
  ...['throttled', 'waiting', 'paused', 'deactivated'].map((status) => [status, 'warn']),
  ...['offline', 'banned', 'failing', 'failed', 'takendown', 'suspended', 'deleted'].map((status) => [status, 'bad']),
])

export const badge = (status) => el('span', { className: `badge ${tones.get(status) ?? ''}` }, status)

export function gauge(text, share, tone = '') {
  const level = el('span')
  level.style.width = `${Math.round(100 * Math.min(share || 0, 1))}%`
  return el('span', {}, text, el('span', { className: `gauge ${tone}` }, level))
}

function resize(parent, count, make) {
  while (parent.children.length > count) parent.lastChild.remove()
  while (parent.children.length < count) parent.append(make())
  return parent.children
}

// Fills a description list from [name, value] pairs, leaving out those with no value.
export function facts(list, pairs) {
  const shown = pairs.filter(([, value]) => value)
  const rows = resize(list, shown.length, () => el('div', {}, el('dt'), el('dd')))
  shown.forEach((pair, i) => pair.forEach((content, j) => fill(rows[i].children[j], content)))
  return list
}

// Fills a table. A column is { title, cell(row), number?, key?(row) }; one with a key can be sorted by.
export function table(node, columns, rows, { empty, sorting, onSort }) {
  if (!node.tHead) {
    const headings = columns.map((column) =>
      el('th', { scope: 'col', className: column.number ? 'number' : '' }, column.key ? button(column.title, () => onSort(column)) : column.title),
    )
    node.append(el('thead', {}, el('tr', {}, ...headings)), el('tbody'), el('tbody', {}, el('tr', {}, el('td', { colSpan: columns.length, className: 'muted' }))))
  }
  columns.forEach((column, i) => {
    node.tHead.rows[0].cells[i].ariaSort = sorting?.column !== column ? null : sorting.descending ? 'descending' : 'ascending'
  })
  const [body, placeholder] = node.tBodies
  node.tHead.hidden = rows.length === 0 || !columns[0].title
  placeholder.hidden = rows.length > 0
  fill(placeholder.rows[0].cells[0], empty)
  const lines = resize(body, rows.length, () => el('tr', {}, ...columns.map((column) => el('td', { className: column.number ? 'number' : '' }))))
  rows.forEach((row, i) => columns.forEach((column, j) => fill(lines[i].cells[j], column.cell(row))))
}

// Text that a cell may cut short.
export const clipped = (text) => el('span', { title: text }, text)
