// The range of time that the charts show, and the server's history of it.
import { get } from './api.js'
import { button } from './dom.js'

const week = 7 * 86400
const ranges = new Map([[300, '5 min'], [3600, '1 h'], [6 * 3600, '6 h'], [86400, '24 h'], [week, '7 d']])

// secs is unset until the range is chosen, and until is unset while the range ends now.
let secs = ranges.has(Number(sessionStorage.range)) ? Number(sessionStorage.range) : undefined
let until
let kept
// By the server's clock, which the browser's may not agree with.
let now

// A count of a point, per second. The few milliseconds of a start or a stop make no peak.
export const perSecond = (total) => (p) => total(p) / Math.max(p.secs, 1)

function choose(length, end) {
  sessionStorage.range = secs = length
  until = end
  dispatchEvent(new Event('rangechange'))
}

function showChoices({ from, until: end }) {
  const lengths = [...ranges].map(([length, name]) => Object.assign(button(name, () => choose(length, until)), { ariaPressed: String(length === secs) }))
  const earlier = Object.assign(button('Earlier', () => choose(secs, from)), { disabled: from <= now - week + 60 })
  const later = Object.assign(button('Later', () => choose(secs, end + secs < now - 60 ? end + secs : undefined)), { disabled: !until })
  for (const bar of document.querySelectorAll('[data-view]:not([hidden]) .range')) {
    ;[...lengths, earlier, later].forEach((next, i) => {
      // Buttons are edited in place, so that focus survives a refresh.
      const { onclick, disabled, ariaPressed } = next
      if (bar.children[i]) Object.assign(bar.children[i], { onclick, disabled, ariaPressed })
      else bar.append(next)
    })
  }
}

// Returns the history of the chosen range. The server adds to it every 5 s.
export async function load() {
  if (!secs) {
    // A new server has too little to fill an hour.
    const hour = await get('history')
    secs ??= hour.points[0]?.at < hour.until - 300 || (await get(`history?secs=${week}`)).points[0]?.at < hour.from ? 3600 : 300
  }
  const path = () => `history?secs=${secs}${until ? `&until=${until}` : ''}`
  while (kept?.path !== path() || performance.now() - kept.at > (secs > 3600 ? 30_000 : 2500)) {
    kept = { path: path(), history: await get(path()), at: performance.now() }
    if (!until) now = kept.history.until
  }
  showChoices(kept.history)
  return kept.history
}
