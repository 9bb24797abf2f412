import { change } from './api.js'
import { $, button, facts, fill, gauge, table } from './dom.js'
import { bytes, count, duration, lapse, rate } from './format.js'
import * as timeline from './timeline.js'

const nodeColumns = [
  { title: 'Node', cell: (n) => (n.self ? `${n.name} (this one)` : n.name) },
  { title: 'Role', cell: (n) => (n.role === 'relay' ? 'ingest' : 'edge') },
  { title: 'Shard', cell: (n) => n.shard || '–' },
  { title: 'Lag', number: true, cell: (n) => count(n.lag) },
]

function toggle(work, running) {
  const verb = running ? 'Pause' : 'Resume'
  return button(`${verb} ${work}`, () =>
    change({
      ask: running && work === 'firehose' && 'Disconnect every source until you resume? Their cursors are kept.',
      method: 'PATCH', path: 'ingestion', body: { [work]: !running }, done: `${verb}d the ${work}.`,
    }),
  )
}

export function render(stats) {
  const { log, sources, cluster, latency } = stats
  facts($('totals'), [
    ['Accepted per second', rate(stats.rates.accepted)],
    ['Sent per second', rate(stats.rates.sent)],
    ['Latency, p99', latency.events ? lapse(latency.p99_secs) : '–'],
    ['Sources connected', `${count(sources.connected)} / ${count(sources.total)}`],
    ['Consumers', count(stats.consumers)],
    ['Replay window', log.oldest_seq > log.head_seq ? 'empty' : duration(log.window_secs)],
  ])

  const dropped = Object.entries(stats.rejected).filter(([, n]) => n > 0).sort((a, b) => b[1] - a[1])
  const columns = [{ title: 'Reason', cell: ([reason]) => reason }, { title: 'Events', number: true, cell: ([, n]) => count(n) }]
  table($('rejections'), columns, dropped, { empty: 'Nothing has been dropped.' })

  facts($('disk'), [
    ['Event log', gauge(`${bytes(log.bytes)} of ${bytes(log.max_bytes)}`, log.bytes / log.max_bytes)],
    ['Seqs kept', log.oldest_seq > log.head_seq ? `none; the last was ${count(log.head_seq)}` : `${count(log.oldest_seq)} to ${count(log.head_seq)}`],
    ['Database', bytes(stats.db_bytes)],
    ['Index', stats.index && bytes(stats.index.bytes)],
  ])
  const kinds = stats.index ? ['firehose', 'crawler', 'backfill'] : ['firehose']
  fill($('ingestion'), ...kinds.map((work) => toggle(work, stats.ingestion[work])))
  facts($('health'), [
    ['Hosts', Object.entries(sources.by_status).filter(([, n]) => n > 0).map(([status, n]) => `${count(n)} ${status}`).join(', ') || 'none'],
    ['Active accounts', count(stats.accounts)],
    ['Held accounts', count(stats.held_accounts)],
    ['Possible gaps', count(sources.gaps)],
    ['Chain breaks', count(stats.chain_breaks)],
    ['New sequences', count(sources.sequence_changes)],
    ['Cluster', cluster && `${cluster.connected ? 'connected' : 'not connected'}, ${count(cluster.lag)} events behind`],
  ])
  $('cluster').hidden = !cluster?.nodes
  table($('node-table'), nodeColumns, cluster?.nodes ?? [], { empty: '' })
  return timeline.render()
}
