// Follows a Tap with @atproto/tap, and prints one JSON line per event.
// usage: tap.mjs PASSWORD simple URL | lex URL | webhook PORT
// An indexer reads lines from stdin: "brace" before the server is killed, or a DID to add and to ask about.
import { createServer } from 'node:http'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { l, lexParse, lexStringify } from '@atproto/lex'
import { LexIndexer, SimpleIndexer, Tap, assureAdminAuth, parseTapEvent } from '@atproto/tap'

const [adminPassword, mode, target] = process.argv.slice(2)
const print = (value) => console.log(lexStringify(value))
const show = async (event) => print(event)
const fail = (err) => print({ error: err.message, cause: err.cause?.message })

// The client redials only once its handler returns, and an ack on a dead socket returns only once it has
// redialled. So to outlive a server that dies in the middle of an event, an app must not await the ack.
async function follow(indexer) {
  let braced = false
  const handler = {
    onEvent: (event, opts) => indexer.onEvent(event, braced ? { ...opts, ack: async () => void opts.ack() } : opts),
    onError: fail,
  }
  const tap = new Tap(target, { adminPassword })
  tap.channel(handler, { maxReconnectSeconds: 0.2 }).start() // the default is about a minute
  for await (const line of createInterface({ input: process.stdin })) {
    if (line === 'brace') {
      print({ braced: (braced = true) })
    } else {
      await tap.addRepos([line])
      print({ info: await tap.getRepoInfo(line), document: await tap.resolveDid(line) })
    }
  }
}

const modes = {
  simple: () => follow(new SimpleIndexer().identity(show).record(show)),

  lex() {
    const item = l.record('any', 'com.example.item', l.object({ n: l.union([l.integer(), l.string()]) }))
    const seen = new Set()
    const key = (e) => `${e.did}/${e.rkey}`
    const indexer = new LexIndexer()
      .create(item, async (e) => seen.add(key(e)) && print(e))
      .update(item, async (e) => (seen.has(key(e)) ? print(e) : fail(new Error(`update of the unseen ${key(e)}`))))
      .delete(item, show)
    return follow(indexer.other(show).identity(show))
  },

  webhook() {
    createServer(async (req, res) => {
      const body = await text(req).catch(() => null) // the sender may be killed
      try {
        assureAdminAuth(adminPassword, req.headers.authorization)
        if (body !== null) print(parseTapEvent(lexParse(body, { strict: true })))
      } catch (err) {
        fail(err)
        res.statusCode = 400
      }
      res.end()
    }).listen(Number(target), '127.0.0.1')
  },
}

if (!modes[mode] || !target) {
  console.error('usage: tap.mjs PASSWORD simple URL | lex URL | webhook PORT')
  process.exit(2)
}
await modes[mode]()
