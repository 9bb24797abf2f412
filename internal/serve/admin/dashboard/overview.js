import { change } from './api.js'
import { chart, spanSeconds } from './chart.js'
import { $, button, facts, fill, gauge, table } from './dom.js'
import { bytes, count, rate } from './format.js'

let samples = []

// Keeps the totals for the charts, whichever view is shown.
export function record(stats) {
  const at = performance.now() / 1000
  const last = samples.at(-1)
  if (last && stats.received < last.stats.received) samples = [] // the server restarted
  else if (last && at - last.at < 0.5) return
  samples = [...samples.filter((sample) => at - sample.at <= spanSeconds), { at, stats }]
}

function series(name, total) {
  const now = samples.at(-1).at
  const points = samples.slice(1).map((sample, i) => ({
    age: now - sample.at,
    value: Math.max(total(sample.stats) - total(samples[i].stats), 0) / (sample.at - samples[i].at),
  }))
  return { name, points }
}

// Copies from a second relay are normal, and would dwarf every fault.
const routine = ['duplicate', 'other_shard', 'untracked']

function recentFaults(stats) {
  const recent = (reason) => stats.rejected[reason] - samples[0].stats.rejected[reason]
  const reasons = Object.keys(stats.rejected).filter((reason) => !routine.includes(reason) && recent(reason) > 0)
  return reasons.sort((a, b) => recent(b) - recent(a)).slice(0, 5).sort()
}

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
  const { log, sources, cluster } = stats
  facts($('totals'), [
    ['Accepted per second', rate(stats.rates.accepted)],
    ['Sent per second', rate(stats.rates.sent)],
    ['Sources connected', `${count(sources.connected)} / ${count(sources.total)}`],
    ['Consumers', count(stats.consumers)],
    ['Active accounts', count(stats.accounts)],
    ['Newest seq', count(log.head_seq)],
  ])
  chart($('chart-in'), [series('received', (s) => s.received), series('accepted', (s) => s.accepted)])
  chart($('chart-out'), [series('sent', (s) => s.sent)])
  chart($('chart-rejected'), recentFaults(stats).map((reason) => series(reason, (s) => s.rejected[reason])), 'No faults lately.')

  const dropped = Object.entries(stats.rejected).filter(([, n]) => n > 0).sort((a, b) => b[1] - a[1])
  const columns = [{ title: 'Reason', cell: ([reason]) => reason }, { title: 'Events', number: true, cell: ([, n]) => count(n) }]
  table($('rejections'), columns, dropped, { empty: 'Nothing has been dropped.' })

  facts($('disk'), [
    ['Event log', gauge(`${bytes(log.bytes)} of ${bytes(log.max_bytes)}`, log.bytes / log.max_bytes)],
    ['Replay window', log.oldest_seq > log.head_seq ? 'empty' : `seq ${count(log.oldest_seq)} to ${count(log.head_seq)}`],
    ['Database', bytes(stats.db_bytes)],
  ])
  const kinds = stats.index ? ['firehose', 'crawler', 'backfill'] : ['firehose']
  fill($('ingestion'), ...kinds.map((work) => toggle(work, stats.ingestion[work])))
  facts($('health'), [
    ['Hosts', Object.entries(sources.by_status).filter(([, n]) => n > 0).map(([status, n]) => `${count(n)} ${status}`).join(', ') || 'none'],
    ['Held accounts', count(stats.held_accounts)],
    ['Possible gaps', count(sources.gaps)],
    ['New sequences', count(sources.sequence_changes)],
    ['Cluster', cluster && `${cluster.connected ? 'connected' : 'not connected'}, ${count(cluster.lag)} events behind`],
  ])
}
