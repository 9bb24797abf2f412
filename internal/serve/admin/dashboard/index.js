import { get } from './api.js'
import { chart } from './chart.js'
import { $, badge, clipped, facts, gauge, table } from './dom.js'
import { count, duration, failure, rate } from './format.js'
import { load, perSecond } from './history.js'
import * as records from './records.js'

export const interval = 2000

const columns = [
  { title: 'Source', cell: (s) => s.url },
  { title: 'State', cell: (s) => badge(s.state) },
  { title: 'Mode', cell: (s) => s.mode },
  { title: 'Listed', number: true, cell: (s) => count(s.listed) },
  { title: 'Passes', number: true, cell: (s) => count(s.passes) },
  { title: 'Note', cell: (s) => clipped(s.note ?? failure(s.last_failure)) },
]

const some = (items, most = 20) => items.slice(0, most).join(', ') + (items.length > most ? `, and ${count(items.length - most)} more` : '')

function timeLeft({ queued, backfill_secs_left: secs }, running) {
  if (queued === 0) return 'nothing is queued'
  if (!running) return 'paused'
  return secs === null ? 'the queue has not moved for a minute' : `about ${duration(secs)}, for what is queued now`
}

const building = ({ records_done: done = 0, records_total: total = 0 }) => gauge(`${count(done)} of ${count(total)} records`, done / total)

export async function render({ index, ingestion }) {
  $('no-index').hidden = Boolean(index)
  $('index-body').hidden = !index
  if (!index) return
  if (index.migrating) return facts($('index-totals'), [['Records migrated so far', count(index.records)]])
  const [filter, sources, history] = await Promise.all([get('filter'), get('crawler/sources'), load(), records.render()])
  facts($('index-totals'), [
    ['Tracked accounts', count(index.repos)],
    ['Records', count(index.records)],
    ['Backlinks', index.backlinks && count(index.backlinks.links)],
    ['Events behind', count(index.lag)],
    ['Newest stream id', count(index.head_id)],
  ])
  const progress = `${count(index.backfilled)} fetched, ${count(index.queued)} queued`
  facts($('backfill'), [
    ['Since start', gauge(progress, index.backfilled / (index.backfilled + index.queued))],
    ['Rate', `${rate(index.backfill_per_sec)} repositories a second`],
    ['Time left', timeLeft(index, ingestion.backfill)],
    ['Sparse', index.sparse_backfills + index.sparse_fallbacks && `${count(index.sparse_backfills)} fetched, ${count(index.sparse_fallbacks)} fell back`],
    ['Building links', index.backlinks?.building && building(index.backlinks)],
    ['Failed tries', count(index.failures)],
    ['Skipped records', count(index.skipped_records)],
  ])
  facts($('filter'), [
    ['Mode', filter.mode],
    ['Signals', some(filter.signals) || 'none'],
    ['Collections', some(filter.collections) || 'all'],
    ['Excludes', some(filter.excludes) || 'none'],
  ])
  chart($('chart-backfill'), history, [{ name: 'fetched', value: perSecond((p) => p.backfilled) }])
  chart($('chart-queue'), history, [{ name: 'accounts queued', value: (p) => p.queued }, { name: 'events behind', value: (p) => p.index_lag }])
  table($('crawl-table'), columns, sources, { empty: 'There are no crawler sources.' })
}
