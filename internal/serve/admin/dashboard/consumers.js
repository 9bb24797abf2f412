import { get } from './api.js'
import { $, clipped, table } from './dom.js'
import { count, failure, since } from './format.js'

export const interval = 2000

const shown = 200

const columns = [
  { title: 'Address', cell: (c) => c.address || 'local socket' },
  { title: 'Stream', cell: (c) => (c.channel ? `${c.stream} ${c.channel}` : c.stream) },
  { title: 'Lag', number: true, cell: (c) => count(c.lag) },
  { title: 'Cursor', number: true, cell: (c) => count(c.cursor) },
  { title: 'Sent', number: true, cell: (c) => count(c.sent) },
  { title: 'Connected', number: true, cell: (c) => since(c.connected_at) },
  { title: 'User agent', cell: (c) => clipped(c.user_agent) },
]

function delivery(c) {
  if (c.consecutive_failures) return `${count(c.consecutive_failures)} failures in a row; ${failure(c.last_failure)}`
  if (c.last_failure?.kind === 'storage') return failure(c.last_failure)
  if (c.stream === 'webhook') return `posts to ${c.address}`
  return c.sockets ? `${count(c.sockets)} connected` : 'nobody is connected, so its events are kept'
}

const channelColumns = [
  { title: 'Channel', cell: (c) => (c.stream === 'webhook' ? 'the webhook' : c.channel) },
  { title: 'Lag', number: true, cell: (c) => count(c.lag) },
  { title: 'Sent', number: true, cell: (c) => count(c.sent) },
  { title: 'Acknowledged to', number: true, cell: (c) => count(c.cursor) },
  { title: 'Accounts waiting', number: true, cell: (c) => count(c.waiting_accounts ?? 0) },
  { title: 'Delivery', cell: (c) => clipped(delivery(c)) },
]

export async function render(stats) {
  const all = await get('consumers')
  const consumers = all.filter((c) => c.id)
  // Coarsely, so that live consumers do not swap places at every refresh.
  consumers.sort((a, b) => Math.floor(b.lag / 1000) - Math.floor(a.lag / 1000))
  table($('consumer-table'), columns, consumers.slice(0, shown), { empty: 'Nobody is subscribed.' })
  $('consumer-count').textContent =
    `${count(consumers.length)} connected${consumers.length > shown ? `; these are the ${shown} furthest behind` : ''}. ` +
    `${count(stats.consumers_too_slow)} cut off as too slow since start. Lag is in events.`

  const channels = all.filter((c) => !c.id).map((c) => ({ ...c, sockets: consumers.filter((socket) => socket.stream === 'tap' && socket.channel === c.channel).length }))
  $('channels').hidden = channels.length === 0
  table($('channel-table'), channelColumns, channels, { empty: '' })
}
