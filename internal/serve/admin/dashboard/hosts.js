import { change, get } from './api.js'
import { $, badge, button, clipped, el, facts, gauge, onSubmit, table } from './dom.js'
import { count, duration, failure, lapse, rate } from './format.js'

// Thousands of sources make a long answer.
export const interval = 3000

const pageSize = 50
const urgency = ['throttled', 'offline', 'idle', 'banned', 'active']
const limitOrigins = { tier: 'its tier', seed: 'the count of a seed', operator: 'the operator' }

function accounts({ is_pds, stats: { accounts, account_limit: limit } }) {
  if (!is_pds) return '–'
  if (limit === null) return count(accounts)
  return gauge(`${count(accounts)} / ${count(limit)}`, accounts / limit, accounts >= 0.8 * limit ? 'warn' : '')
}

// What went wrong last: with the connection, or with an event.
const trouble = (s) => [s.last_failure, s.stats.last_rejection].filter(Boolean).sort((a, b) => b.at - a.at)[0]

const columns = [
  { title: 'Host', key: (s) => s.host, cell: (s) => button(s.host, () => open(s.url), { className: 'link', key: s.url }) },
  { title: 'Status', key: (s) => urgency.indexOf(s.status), cell: (s) => badge(s.status) },
  { title: 'Tier', key: (s) => s.tier ?? '', cell: (s) => s.tier ?? 'relay' },
  { title: 'Accounts', number: true, key: (s) => s.stats.accounts, cell: accounts },
  { title: 'Events/s', number: true, key: (s) => s.stats.events_per_sec, cell: (s) => rate(s.stats.events_per_sec) },
  { title: 'Lag', number: true, key: (s) => s.stats.lag_secs, cell: (s) => (s.stats.lag_secs ? lapse(s.stats.lag_secs) : '–') },
  { title: 'Last failure', key: (s) => -(trouble(s)?.at ?? 0), cell: (s) => clipped(failure(trouble(s))) },
]

let sources = []
let tiers = { assignments: [], rate_tiers: {} }
let sorting = { column: columns[1], descending: false }
let page = 0
let opened

function onSort(column) {
  sorting = { column, descending: sorting.column === column ? !sorting.descending : Boolean(column.number) }
  turnTo(0)
}

function turnTo(wanted) {
  const words = $('host-search').value.toLowerCase().split(/\s+/)
  const { column, descending } = sorting
  const rows = sources
    .filter((s) => words.every((word) => s.text.includes(word)))
    .sort((a, b) => (descending ? -1 : 1) * ((column.key(a) > column.key(b)) - (column.key(a) < column.key(b))))
  page = Math.max(Math.min(wanted, Math.ceil(rows.length / pageSize) - 1), 0)
  const first = page * pageSize
  const shown = rows.slice(first, first + pageSize)
  table($('host-table'), columns, shown, { sorting, onSort, empty: sources.length ? 'No host matches.' : 'There are no sources yet.' })
  $('host-count').textContent = rows.length ? `${count(first + 1)}–${count(first + shown.length)} of ${count(rows.length)}` : ''
  $('pager').hidden = rows.length <= pageSize
  $('host-previous').disabled = page === 0
  $('host-next').disabled = first + pageSize >= rows.length
}

function describe(s) {
  const { stats } = s
  facts($('host-facts'), [
    ['URL', s.url],
    ['Status', badge(s.status)],
    ['Reason', s.reason],
    ['Next try', s.failing && `in ${duration(s.retry_in_secs)}, after ${count(s.consecutive_failures)} failures`],
    ['Kind', `${s.is_pds ? `PDS on tier ${s.tier}` : 'relay'}, ${s.persisted ? 'stored' : 'from the Caddyfile'}`],
    ['Cursor', s.cursor === null ? 'none' : count(s.cursor)],
    ['Accounts', s.is_pds && accounts(s)],
    ['Limit set by', stats.account_limit !== null && limitOrigins[stats.account_limit_by]],
    ['Events', `${count(stats.accepted)} accepted, ${count(stats.duplicates)} duplicates, ${count(stats.rejected)} dropped`],
    ['Lag', stats.lag_secs && lapse(stats.lag_secs)],
    ['Last failure', failure(s.last_failure)],
    ['Last rejection', failure(stats.last_rejection)],
    ['Possible gaps', stats.gaps && count(stats.gaps)],
    ['Last gap', failure(stats.last_gap)],
  ])
}

function open(url) {
  opened = sources.find((s) => s.url === url)
  $('host-title').textContent = opened.host
  $('assign-tier').hidden = $('set-limit').hidden = !opened.is_pds
  $('account-limit').value = opened.stats.account_limit_by === 'operator' ? opened.stats.account_limit : ''
  $('tier').replaceChildren(el('option', { value: '' }, 'as the rules say'), ...Object.keys(tiers.rate_tiers).map((name) => el('option', { value: name }, name)))
  $('tier').value = tiers.assignments.find((a) => a.host === opened.host)?.tier ?? ''
  describe(opened)
  $('host-dialog').showModal()
}

export async function render() {
  let bans
  ;[sources, tiers, bans] = await Promise.all([get('firehose/sources'), get('pds/tiers'), get('pds/banned')])
  for (const s of sources) s.text = [s.url, s.status, s.tier ?? 'relay', trouble(s)?.kind, trouble(s)?.detail].join(' ').toLowerCase()
  turnTo(page)
  if ($('host-dialog').open) describe(sources.find((s) => s.url === opened.url) ?? opened)

  const lift = (host) => button('Lift', () => change({ method: 'DELETE', path: 'pds/banned', body: { host }, done: `Lifted the ban on ${host}.` }), { className: 'link', key: host })
  table($('bans'), [{ title: '', cell: (host) => host }, { title: '', number: true, cell: lift }], bans, { empty: 'No host is banned.' })
}

const ban = (host) => change({ ask: `Ban ${host}? It is disconnected at once.`, method: 'PUT', path: 'pds/banned', body: { host }, done: `Banned ${host}.` })

$('host-search').oninput = () => turnTo(0)
$('host-previous').onclick = () => turnTo(page - 1)
$('host-next').onclick = () => turnTo(page + 1)
$('host-close').onclick = () => $('host-dialog').close()
$('host-ban').onclick = () => ban(opened.host)
$('host-remove').onclick = () =>
  change({
    ask: `Remove ${opened.url}? Its cursor is kept.${opened.persisted ? '' : ' It returns at the next reload, since the Caddyfile names it.'}`,
    method: 'DELETE', path: 'firehose/sources', body: { url: opened.url }, done: `Removed ${opened.host}.`,
  })
$('host-reset').onclick = () =>
  change({
    ask: `Reset the cursor of ${opened.url}? It starts again as a new source would.`,
    method: 'DELETE', path: 'firehose/cursors', body: { key: opened.url }, done: 'Reset the cursor.',
  })

onSubmit('add-ban', ({ host }) => ban(host))
onSubmit('add-source', ({ url, kind }) => change({ method: 'POST', path: 'firehose/sources', body: { url, is_pds: kind === 'pds' }, done: `Added ${url}.` }))
onSubmit('assign-tier', ({ tier }) => {
  const { host } = opened
  const request = tier ? { method: 'PUT', body: { host, tier }, done: `${host} is on tier ${tier}.` } : { method: 'DELETE', body: { host }, done: `${host} follows the rules.` }
  return change({ path: 'pds/tiers', ...request })
})
onSubmit('set-limit', ({ limit }) => {
  const { host } = opened
  const request = limit
    ? { method: 'PUT', body: { host, account_limit: Number(limit) }, done: `${host} may have ${count(Number(limit))} accounts.` }
    : { method: 'DELETE', body: { host }, done: `${host} has the limit of its tier and the seeds.` }
  return change({ path: 'pds/limits', ...request })
})
