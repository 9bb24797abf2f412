// The overview's charts, and what happened in their range.
import { chart, logarithmic } from './chart.js'
import { $, facts } from './dom.js'
import { count, duration, lapse, time } from './format.js'
import { load, perSecond } from './history.js'

// Copies from a second relay are normal, and would dwarf every fault.
const routine = ['duplicate', 'other_shard', 'untracked']

const sum = (points, value) => points.reduce((total, p) => total + value(p), 0)
const worst = (points, value) => points.reduce((found, p) => (value(p) > (found ? value(found) : 0) ? p : found), undefined)
const rejected = (reason) => (p) => p.rejected?.[reason] ?? 0

// The reasons for faults, commonest first.
function faults(points) {
  const reasons = new Set(points.flatMap((p) => Object.keys(p.rejected ?? {})))
  const totals = [...reasons].filter((reason) => !routine.includes(reason)).map((reason) => ({ reason, n: sum(points, rejected(reason)) }))
  return totals.sort((a, b) => b.n - a.n)
}

const when = (p) => time(p.at)
const latest = (lines) => [...lines.slice(-4), ...(lines.length > 4 ? [`and ${count(lines.length - 4)} earlier`] : [])].join('\n')

function outages({ from, until, step_secs: step, points }) {
  if (points.length === 0) return ['there is no record of this range']
  const between = points.flatMap((p, i) => {
    if (!p.after_gap) return []
    const before = points[i - 1]
    // The last step may be under way, so what it lacks is not downtime.
    const missing = p.at - before.at - before.secs + (i < points.length - 1 ? Math.max(step - p.secs, 0) : 0)
    return missing >= 5 ? `about ${duration(missing)}, until ${when(p)}` : `a restart at ${when(p)}`
  })
  const slack = 2 * step + 10
  return [
    points[0].at - from > slack ? `no record before ${when(points[0])}` : points[0].starts && `a start at ${when(points[0])}`,
    ...between,
    until - points.at(-1).at > slack && `no record after ${when(points.at(-1))}`,
  ].filter(Boolean)
}

function storageFailures({ step_secs: step, points }) {
  const starts = points.filter((p, i) => p.storage_failed && !points[i - 1]?.storage_failed)
  const ends = points.filter((p, i) => p.storage_failed && !points[i + 1]?.storage_failed)
  return starts.map((p, i) => `${when(p)} to ${time(ends[i].at + step)}`)
}

function summarize(history) {
  const { points } = history
  const slowest = worst(points, (p) => p.latency.p99_secs)
  const behind = worst(points, (p) => p.source_lag.max_secs)
  const gaps = points.filter((p) => p.source_gaps)
  const reasons = faults(points)
  facts($('summary'), [
    ['Accepted', `${count(sum(points, (p) => p.accepted))} events in ${duration(sum(points, (p) => p.secs))} of running`],
    ['Downtime', latest(outages(history)) || 'none'],
    ['Storage failed', latest(storageFailures(history))],
    ['Faults', reasons.slice(0, 3).map(({ reason, n }) => `${count(n)} ${reason}`).join(', ') || 'none'],
    ['Possible gaps', gaps.length && `${count(sum(gaps, (p) => p.source_gaps))}, the last at ${when(gaps.at(-1))}`],
    ['Worst p99', slowest && `${lapse(slowest.latency.p99_secs)} at ${when(slowest)}`],
    ['Worst lag', behind && `${lapse(behind.source_lag.max_secs)} at ${when(behind)}, ${behind.source_lag.max_host}`],
  ])
}

let shown

export async function render() {
  const history = await load()
  if (history === shown) return
  shown = history
  const counted = (name) => ({ name, value: perSecond((p) => p[name]) })
  const latency = (name, field) => ({ name, value: (p) => (p.latency.events ? p.latency[field] : null) })
  const lag = (name, field) => ({ name, value: (p) => (p.source_lag.sending ? p.source_lag[field] : null) })
  const reasons = faults(history.points).slice(0, 5).map(({ reason }) => reason).sort()
  chart($('chart-in'), history, [counted('received'), counted('accepted')])
  chart($('chart-out'), history, [counted('sent')])
  chart($('chart-rejected'), history, reasons.map((name) => ({ name, value: perSecond(rejected(name)) })), { whenEmpty: 'No faults in this range.' })
  chart($('chart-latency'), history, [latency('p50', 'p50_secs'), latency('p99', 'p99_secs')], { scale: logarithmic })
  chart($('chart-lag'), history, [lag('median', 'median_secs'), { ...lag('most', 'max_secs'), note: (p) => p.source_lag.max_host }], { scale: logarithmic })
  chart($('chart-connections'), history, [
    { name: 'sources', value: (p) => p.connected }, { name: 'consumers', value: (p) => p.consumers }, { name: 'held accounts', value: (p) => p.held_accounts },
  ])
  summarize(history)
}
