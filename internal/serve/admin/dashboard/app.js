// Switches between the views, and keeps the one that is shown up to date.
import { get, onChange } from './api.js'
import { $, el, fill } from './dom.js'
import { duration } from './format.js'
import * as accounts from './accounts.js'
import * as consumers from './consumers.js'
import * as hosts from './hosts.js'
import * as index from './index.js'
import * as overview from './overview.js'

const views = new Map(Object.entries({ overview, hosts, consumers, index, accounts }))
const current = () => [...views.keys()].find((name) => location.hash.split('?')[0] === `#${name}`) ?? 'overview'

let stats
let refreshedAt = 0

function showAlerts(texts) {
  fill($('alerts'), ...texts.filter(Boolean).map((text) => el('p', { className: 'alert' }, text)))
}

async function refresh(force) {
  try {
    stats = await get('stats')
    $('about').textContent = `${stats.role}, up ${duration(stats.uptime_secs)}`
    const view = views.get(current())
    if (force || Date.now() - refreshedAt >= (view.interval ?? 0)) {
      refreshedAt = Date.now()
      await view.render(stats)
    }
    showAlerts([
      stats.storage_error && `Storage is failing, so ingest has stopped: ${stats.storage_error}`,
      stats.cluster?.error && `The cluster link has a problem: ${stats.cluster.error}`,
      stats.cluster?.uncovered && `No live node covers shard ${stats.cluster.uncovered.join(', ')}, so those accounts' events are not being relayed.`,
      !stats.ingestion.firehose && 'The firehose is paused.',
    ])
  } catch (error) {
    showAlerts([`The server does not answer, so these figures are old: ${error.message}`])
  }
}

function show() {
  for (const section of document.querySelectorAll('[data-view]')) section.hidden = section.dataset.view !== current()
  for (const link of document.querySelectorAll('nav a')) link.ariaCurrent = link.hash === `#${current()}` ? 'page' : null
  return refresh(true)
}

addEventListener('hashchange', show)
addEventListener('rangechange', () => refresh(true))
onChange(() => refresh(true))
await show()
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, 1000))
  if (!document.hidden) await refresh(false)
}
