// The record browser. Its place is in the address, as #index?collection=…&did=…&cursor=…, so Back works.
import { get } from './api.js'
import { $, el, fill, onSubmit, table } from './dom.js'
import { count, since } from './format.js'

const query = (place) => new URLSearchParams(Object.entries(place).filter(([, value]) => value))
const link = (text, place) => el('a', { href: `#index?${query(place)}` }, text)

function listing(columns, rows, empty) {
  const node = el('table')
  table(node, columns, rows, { empty })
  return node
}

async function collections({ did }) {
  const census = await get(`index/collections?${query({ did })}`)
  const columns = [
    { title: 'Collection', cell: (c) => link(c.collection, { collection: c.collection, did }) },
    { title: 'Records', number: true, cell: (c) => count(c.records) },
    ...(did ? [] : [{ title: 'Accounts', number: true, cell: (c) => count(c.accounts) }]),
  ]
  const notes = [
    census.total > census.collections.length && `These are the largest ${count(census.collections.length)} of ${count(census.total)}.`,
    census.counted < 1 ? `Still counting: ${Math.floor(100 * census.counted)}% of the accounts so far.` : Date.now() / 1000 - census.at > 30 && `Counted ${since(census.at)} ago.`,
  ].filter(Boolean)
  return [listing(columns, census.collections, 'There are no records yet.'), ...notes.map((note) => el('p', { className: 'muted' }, note))]
}

const more = (place, cursor) => (cursor ? [el('p', {}, link('Next page', { ...place, cursor }))] : [])

async function accounts(place) {
  const { collection, cursor } = place
  const page = await get(`index/accounts?${query({ collection, cursor, limit: 20 })}`)
  const columns = [{ title: 'Account', cell: (did) => link(did, { collection, did }) }]
  return [listing(columns, page.dids, 'No account that is served has this collection.'), ...more(place, page.cursor)]
}

// A record's integers have 64 bits, which is more than a number holds.
const exactly = (_, value, { source } = {}) => (typeof value === 'number' && source && !Number.isSafeInteger(value) ? JSON.rawJSON(source) : value)

async function records(place) {
  const page = await get(`index/records?${query({ ...place, limit: 10 })}`, exactly)
  const shown = page.records.map((r) =>
    el('article', {}, el('h4', {}, r.uri.split('/').at(-1), ' ', el('small', { className: 'muted' }, r.cid)), el('pre', { tabIndex: 0 }, JSON.stringify(r.value, null, 2))),
  )
  return [...(shown.length ? shown : [el('p', { className: 'muted' }, 'There are no records here.')]), ...more(place, page.cursor)]
}

let shownAt

export async function render() {
  const { hash } = location
  const params = new URLSearchParams(hash.split('?')[1])
  const [collection, did, cursor] = ['collection', 'did', 'cursor'].map((name) => params.get(name))
  // Counts are kept up to date, but a page that is being read stays as it is.
  if (collection && hash === shownAt) return
  const view = !collection ? collections : did ? records : accounts
  const content = await view({ collection, did, cursor }).catch((error) => [el('p', { className: 'verdict warn' }, error.message)])
  if (hash !== location.hash) return
  shownAt = hash
  const trail = [link('All collections', {}), collection && link(collection, { collection }), did && link(did, { did })]
  fill($('trail'), ...trail.filter(Boolean).flatMap((step) => [' / ', step]).slice(1))
  fill($('browser'), ...content)
}

addEventListener('hashchange', () => (shownAt = undefined))

onSubmit('browse', ({ what }) => {
  const [first, collection, rkey] = what.replace(/^at:\/\//, '').split('/')
  // A page has the keys below its cursor, and ! sorts before all that a key may hold.
  location.hash = `index?${query(first.startsWith('did:') ? { collection, did: first, cursor: rkey && `${rkey}!` } : { collection: first })}`
  return true
})
