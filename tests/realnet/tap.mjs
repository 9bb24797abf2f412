// Follows a Tap with @atproto/tap, and prints one JSON line per event.
// usage: tap.mjs PASSWORD simple URL | lex URL | webhook PORT
// With simple, each line of stdin is a DID to add, and to ask about.
import { createServer } from 'node:http'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { l, lexParse, lexStringify } from '@atproto/lex'
import { LexIndexer, SimpleIndexer, Tap, assureAdminAuth, parseTapEvent } from '@atproto/tap'

const [adminPassword, mode, target] = process.argv.slice(2)
const print = (value) => console.log(lexStringify(value))
const show = async (event) => print(event)
const fail = (err) => print({ error: err.message, cause: err.cause?.message })

// The client's default is to wait for up to a minute.
const follow = (tap, indexer) => tap.channel(indexer.error(fail), { maxReconnectSeconds: 0.2 }).start()

const modes = {
  async simple() {
    const tap = new Tap(target, { adminPassword })
    follow(tap, new SimpleIndexer().identity(show).record(show))
    for await (const did of createInterface({ input: process.stdin })) {
      await tap.addRepos([did])
      print({ info: await tap.getRepoInfo(did), document: await tap.resolveDid(did) })
    }
  },

  lex() {
    const item = l.record('any', 'com.example.item', l.object({ n: l.integer() }))
    const seen = new Set()
    const key = (e) => `${e.did}/${e.rkey}`
    const indexer = new LexIndexer()
      .create(item, async (e) => seen.add(key(e)) && print(e))
      .update(item, async (e) => (seen.has(key(e)) ? print(e) : fail(new Error(`update of the unseen ${key(e)}`))))
      .delete(item, show)
    return follow(new Tap(target, { adminPassword }), indexer.other(show).identity(show))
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
