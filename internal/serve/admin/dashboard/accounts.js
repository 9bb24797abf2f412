import { change, get } from './api.js'
import { $, badge, button, el, facts, fill, onSubmit, table } from './dom.js'
import { count, failure } from './format.js'

export const interval = 3000

const advice = new Map(Object.entries({
  bad_signature: 'Its commits are not signed with the key in its DID document. Its PDS must sign with that key, or the document must change.',
  wrong_host: 'Its events come from a host that its DID document does not name. After a migration, the document must name the new PDS.',
  did_not_found: 'Its DID does not resolve.',
  unresolvable: 'Its DID could not be resolved for a long time. It gets through again once it resolves.',
  future_rev: "Its revs are in the future. Its PDS's clock is probably wrong.",
  unproved: 'Its PDS sends commits without a full proof, which strict validation drops.',
  rev_went_back: 'Its new commits have lower revs than the stored one, as after a move to a host that counts them anew. Reset its rev.',
  late: 'A commit arrived after a later one had passed. Raise gap_wait if a source is often this far behind.',
  oversized: 'It sent more than the protocol allows.',
}))

// When the rev was made: a TID is microseconds and a clock ID, in sortable base 32.
const revSeconds = (rev = '') => [...rev].reduce((n, digit) => n * 32 + '234567abcdefghijklmnopqrstuvwxyz'.indexOf(digit), 0) / 1024 / 1e6

const holders = (repo) => repo.withheld_by?.map((hold) => `${hold.source} (${hold.status})`).join(', ')

// Returns a tone, and the most likely answer.
function verdict(repo, host) {
  const rejection = repo.last_rejection
  if (repo.status === 'throttled') return ['warn', 'Its PDS is at its account limit. Give the host a higher tier, and the account is let in.']
  if (repo.withheld_by) return ['warn', `It is withheld by ${holders(repo)}. Only that relay, or you, can restore it.`]
  if (repo.rev_went_back) return ['bad', advice.get('rev_went_back')]
  if (!['active', 'unknown'].includes(repo.status)) return ['warn', `Its status is ${repo.status}, so its commits are not passed on.`]
  // Before a hold, since a refused account is often held too, while its DID is checked again.
  if (rejection && rejection.at + 1 > revSeconds(repo.rev)) return ['bad', advice.get(rejection.reason) ?? `What it last sent was refused: ${rejection.detail}.`]
  if (repo.held) return ['warn', `Its events are held, not dropped: ${repo.held}.`]
  if (host && host.status !== 'active') return ['warn', `The account is in order, but its PDS is ${host.status}: ${host.reason}.`]
  if (rejection) return ['good', 'It is getting through. A commit has passed since the last rejection.']
  return ['good', 'It is getting through, and nothing of it was refused lately.']
}

function setTakedown(did, down) {
  return change({
    ask: down && `Take down ${did}? It is withheld here, from replays too.`,
    method: down ? 'PUT' : 'DELETE', path: 'takedowns', body: { did }, done: `${down ? 'Took down' : 'Restored'} ${did}.`,
  })
}

const show = (tone, text, ...more) => fill($('answer'), el('p', { className: `verdict ${tone}` }, text), ...more)

async function lookUp(did) {
  const toggle = (down) =>
    button(down ? 'Take down' : 'Restore', async () => (await setTakedown(did, down)) && lookUp(did), { className: down ? 'danger' : '', key: did })
  const resetRev = button('Reset rev', async () => (await change({
    ask: `Forget the stored rev of ${did}? Consumers that compare revs may still refuse its commits.`,
    method: 'DELETE', path: `repos/${encodeURIComponent(did)}/rev`, done: `Reset the rev of ${did}.`,
  })) && lookUp(did), { key: did })
  try {
    const [repo, takedowns] = await Promise.all([get(`repos/${encodeURIComponent(did)}`), get('takedowns')])
    const [host] = repo.pds ? await get(`firehose/sources?is_pds=true&host=${encodeURIComponent(repo.pds)}`) : []
    const details = facts(el('dl', { className: 'facts' }), [
      ['Status', badge(repo.status)],
      ['Claimed handle', repo.handle],
      ['PDS', repo.pds && `${repo.pds} (${host?.status ?? 'not read directly'})`],
      ['Signing key', repo.signing_key],
      ['Rev', repo.rev],
      ['Gaps', repo.gaps && `${count(repo.gap_count)}, the last between ${repo.gaps.at(-1).after} and ${repo.gaps.at(-1).before}`],
      ['Withheld by', [takedowns.includes(did) && 'the operator of this server', holders(repo)].filter(Boolean).join(', ')],
      ['Status at its PDS', repo.pds_status],
      ['Last rejection', failure(repo.last_rejection)],
      ['Held', repo.held],
      ['Rejected from', repo.last_rejection?.source],
      ['Index', repo.index && el('a', { href: `#index?${new URLSearchParams({ did })}` }, `${repo.index.state}, ${count(repo.index.records)} records`)],
    ])
    show(...verdict(repo, host), details, toggle(!takedowns.includes(did) && !repo.withheld_by), ...(repo.rev_went_back ? [resetRev] : []))
  } catch (error) {
    if (error.status === 404) show('warn', `This server has nothing on it: ${error.message}. Check under Hosts that its PDS is connected.`, toggle(true))
    else show('bad', error.status === 400 ? 'That is not a DID. A DID starts with did:plc: or did:web:.' : error.message)
  }
}

export async function render() {
  const restore = (did) => button('Restore', () => setTakedown(did, false), { className: 'link', key: did })
  table($('takedowns'), [{ title: '', cell: (did) => did }, { title: '', number: true, cell: restore }], await get('takedowns'), { empty: 'No account is taken down.' })
}

onSubmit('lookup', ({ did }) => lookUp(did))
