const whole = new Intl.NumberFormat('en')
const short = new Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 })

export const count = (n) => whole.format(Math.round(n))
export const compact = (n) => short.format(n)
export const rate = (n) => (n > 0 && n < 10 ? n.toFixed(1) : count(n))

export function bytes(n) {
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), 4)
  return `${Number((n / 1024 ** power).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`
}

export function duration(seconds) {
  const [size, unit] = [[86400, 'd'], [3600, 'h'], [60, 'min']].find(([size]) => seconds >= 2 * size) ?? [1, 's']
  return `${Math.round(seconds / size)} ${unit}`
}

export const since = (unixSeconds) => duration(Math.max(Date.now() / 1000 - unixSeconds, 0))

export const failure = (f) => (f ? `${f.kind ?? f.reason}: ${f.detail} (${since(f.at)} ago)` : '')
