import { get } from './api.js'
import { $, badge, clipped, facts, gauge, table } from './dom.js'
import { count, failure } from './format.js'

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

export async function render({ index, ingestion }) {
  $('no-index').hidden = Boolean(index)
  $('index-body').hidden = !index
  if (!index) return
  const [filter, sources] = await Promise.all([get('filter'), get('crawler/sources')])
  facts($('index-totals'), [
    ['Tracked accounts', count(index.repos)],
    ['Records', count(index.records)],
    ['Events behind', count(index.lag)],
    ['Newest stream id', count(index.head_id)],
  ])
  const progress = `${count(index.backfilled)} fetched, ${count(index.queued)} queued${ingestion.backfill ? '' : ', paused'}`
  facts($('backfill'), [
    ['Since start', gauge(progress, index.backfilled / (index.backfilled + index.queued))],
    ['Failed tries', count(index.failures)],
    ['Skipped records', count(index.skipped_records)],
  ])
  facts($('filter'), [
    ['Mode', filter.mode],
    ['Signals', some(filter.signals) || 'none'],
    ['Collections', some(filter.collections) || 'all'],
    ['Excludes', some(filter.excludes) || 'none'],
  ])
  table($('crawl-table'), columns, sources, { empty: 'There are no crawler sources.' })
}
