// Calls the admin API, which lies beside the page under whatever prefix.
import { $ } from './dom.js'

// Not document.baseURI: fetch refuses a URL that has credentials in it.
const base = location.origin + location.pathname

async function call(method, path, body, revive) {
  const response = await fetch(new URL(`./${path}`, base), {
    method,
    body: body && JSON.stringify(body),
    headers: { Accept: 'application/json', 'Content-Type': 'application/json' },
    signal: AbortSignal.timeout(30_000),
  })
  const answer = await response.text().then((text) => JSON.parse(text, revive)).catch(() => null)
  if (!response.ok) {
    throw Object.assign(new Error(answer?.message ?? `HTTP ${response.status}`), { status: response.status })
  }
  return answer
}

export const get = (path, revive) => call('GET', path, undefined, revive)

let changed = () => {}
let hideToast

export function onChange(listener) {
  changed = listener
}

function toast(text, tone) {
  const box = $('toast')
  box.togglePopover(false) // showing it anew puts it above an open dialog
  box.togglePopover(true)
  box.className = tone
  box.textContent = text
  clearTimeout(hideToast)
  hideToast = setTimeout(() => box.togglePopover(false), tone === 'bad' ? 10_000 : 3000)
}

// Makes a change, after a question if one is given, and says how it went. Success closes any open dialog.
export async function change({ ask, method, path, body, done }) {
  if (ask && !confirm(ask)) return false
  try {
    await call(method, path, body)
  } catch (error) {
    toast(error.message, 'bad')
    return false
  }
  document.querySelector('dialog[open]')?.close()
  toast(done, 'good')
  await changed()
  return true
}
