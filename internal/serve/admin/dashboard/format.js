const whole = new Intl.NumberFormat('en')
const short = new Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 })

export const count = (n) => whole.format(Math.round(n))
export const compact = (n) => short.format(n)
export const rate = (n) => (n > 0 && n < 0.1 ? String(Number(n.toPrecision(1))) : n < 10 ? String(Number(n.toFixed(1))) : count(n))

export function bytes(n) {
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), 4)
  return `${Number((n / 1024 ** power).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`
}

export function duration(seconds) {
  const [size, unit] = [[86400, 'd'], [3600, 'h'], [60, 'min']].find(([size]) => seconds >= 2 * size) ?? [1, 's']
  return `${Math.round(seconds / size)} ${unit}`
}

// A length of time that may be short.
export const lapse = (seconds) => (seconds < 0.9995 ? `${Math.round(seconds * 1000)} ms` : seconds < 10 ? `${Number(seconds.toFixed(1))} s` : duration(seconds))

// A time where the browser is, with its day unless that is today.
export function time(unixSeconds, { seconds } = {}) {
  const date = new Date(unixSeconds * 1000)
  const day = date.toDateString() !== new Date().toDateString()
  const parts = { weekday: day ? 'short' : undefined, hour: '2-digit', minute: '2-digit', second: seconds ? '2-digit' : undefined, hourCycle: 'h23' }
  return date.toLocaleString('en', parts)
}

export const since = (unixSeconds) => duration(Math.max(Date.now() / 1000 - unixSeconds, 0))

export const failure = (f) => (f ? `${f.kind ?? f.reason}: ${f.detail} (${since(f.at)} ago)` : '')
