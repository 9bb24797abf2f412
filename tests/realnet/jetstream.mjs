// Prints each event that @skyware/jetstream reads from the endpoint in the first argument.
import { Jetstream } from '@skyware/jetstream'
import WebSocket from 'ws'

const client = new Jetstream({ endpoint: process.argv[2], ws: WebSocket })
for (const kind of ['commit', 'identity', 'account']) client.on(kind, (event) => console.log(JSON.stringify(event)))
client.on('error', (error) => console.error(error))
client.start()
