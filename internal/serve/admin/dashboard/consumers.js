import { get } from './api.js'
import { $, clipped, table } from './dom.js'
import { count, since } from './format.js'

export const interval = 2000

const shown = 200

const columns = [
  { title: 'Address', cell: (c) => c.address || (c.id ? 'local socket' : '') },
  { title: 'Stream', cell: (c) => (c.channel ? `${c.stream} ${c.channel}` : c.stream) },
  { title: 'Lag', number: true, cell: (c) => count(c.lag) },
  { title: 'Cursor', number: true, cell: (c) => count(c.cursor) },
  { title: 'Sent', number: true, cell: (c) => count(c.sent) },
  { title: 'Connected', number: true, cell: (c) => (c.id ? since(c.connected_at) : '') },
  { title: 'User agent', cell: (c) => clipped(c.consecutive_failures ? `failing: ${c.last_failure.detail}` : c.user_agent) },
]

export async function render(stats) {
  const consumers = await get('consumers')
  // Coarsely, so that live consumers do not swap places at every refresh.
  consumers.sort((a, b) => Math.floor(b.lag / 1000) - Math.floor(a.lag / 1000))
  table($('consumer-table'), columns, consumers.slice(0, shown), { empty: 'Nobody is subscribed.' })
  $('consumer-count').textContent =
    `${count(consumers.filter((c) => c.id).length)} connected${consumers.length > shown ? `; these are the ${shown} furthest behind` : ''}. ` +
    `${count(stats.consumers_too_slow)} cut off as too slow since start. Lag is in events.`
}
