package engine_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/tap"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// subscriber is one channel's client, with two sockets. It dates what it does by a counter.
type subscriber struct {
	t       *testing.T
	name    string
	site    *testclient.Client
	sockets [2]*tapSocket

	clock int
	// arrived and acked hold when each id first did.
	arrived, acked map[int64]int
	events         map[int64]tapEvent
	unacked        []tapEvent
	// greeted holds accounts, and created the records of which a version was acknowledged.
	greeted, created map[string]bool
}

func (c *subscriber) connect(n *node) {
	c.site = n.tapSite(tap.Site{Channel: c.name})
	for i := range c.sockets {
		c.reconnect(i)
	}
}

// reconnect loses what was not read, and keeps the acks that are owed, as the real client does.
func (c *subscriber) reconnect(i int) {
	if c.sockets[i] != nil {
		_ = c.sockets[i].Conn.Close()
	}
	c.sockets[i] = openChannel(c.site)
}

func (c *subscriber) read() {
	for _, s := range c.sockets {
		for _, e := range s.poll() {
			if c.clock++; c.arrived[e.ID] == 0 {
				c.arrived[e.ID], c.events[e.ID] = c.clock, e
			}
			c.unacked = append(c.unacked, e)
			c.greeted[e.did()] = c.greeted[e.did()] || e.Type == "identity"
			require.True(c.t, c.greeted[e.did()], "event %d comes before its account's identity", e.ID)
			require.False(c.t, e.Record.Action == "update" && !c.created[e.did()+e.path()], "event %d updates an unseen record", e.ID)
		}
	}
}

// ack acknowledges a share of what it has read, in any order and on any socket.
func (c *subscriber) ack(rng *rand.Rand, percent int) {
	owed := c.unacked
	c.unacked = nil
	for _, i := range rng.Perm(len(owed)) {
		e := owed[i]
		if rng.IntN(100) >= percent {
			c.unacked = append(c.unacked, e)
			continue
		}
		if c.clock++; c.acked[e.ID] == 0 {
			c.acked[e.ID] = c.clock
		}
		c.created[e.did()+e.path()] = c.created[e.did()+e.path()] || e.Record.CID != ""
		c.sockets[rng.IntN(len(c.sockets))].ack(e)
	}
}

// confirm takes the index's final stream. Its events were never replaced, so each was owed from its start.
func (c *subscriber) confirm(final [][]byte, accounts []*simnet.Account) {
	var replica testclient.Replica
	replica.Apply(c.t, final)
	replica.Require(c.t, accounts...)
	for _, message := range final {
		owed := testclient.Decode[tapEvent](c.t, message)
		require.NotZero(c.t, c.acked[owed.ID], "%s never got %s", c.name, message)
		if owed.Type != "record" {
			continue
		}
		require.Equal(c.t, owed.path()+owed.Record.CID, c.events[owed.ID].path()+c.events[owed.ID].Record.CID)
		for id, later := range c.events {
			if later.Record.DID == owed.Record.DID && id > owed.ID && (later.Record.Live || owed.Record.Live) {
				require.Less(c.t, c.acked[owed.ID], c.arrived[id], "%s got event %d before it acknowledged %d", c.name, id, owed.ID)
			}
			require.False(c.t, id > owed.ID && later.did()+later.path() == owed.did()+owed.path(), "event %d outdates the index", id)
		}
	}
}

func TestEveryChangeReachesEachChannelInOrder(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			net, rng := network(t), rand.New(rand.NewPCG(seed, 1))
			host := net.NewPDS()
			accounts := []*simnet.Account{withRecords(host, net, things, 5), withRecords(host, net, signal, 1), withRecords(host, net, things, 60)}
			n := start(t, net, pds(host), indexing(everything))
			var subscribers []*subscriber
			for _, name := range []string{"one", "two"} {
				subscribers = append(subscribers, &subscriber{
					t: t, name: name, arrived: map[int64]int{}, acked: map[int64]int{}, events: map[int64]tapEvent{},
					greeted: map[string]bool{}, created: map[string]bool{},
				})
			}
			connect := func() {
				for _, c := range subscribers {
					c.connect(n)
				}
			}
			connect()
			for range 400 {
				a, c := accounts[rng.IntN(len(accounts))], subscribers[rng.IntN(len(subscribers))]
				switch chance := rng.IntN(200); {
				case chance < 30:
					a.Publish(shuffle(rng, a))
				case chance < 45:
					a.Publish(a.Post("stays"))
				case chance < 50:
					shuffle(rng, a) // a lost commit, which brings a resync
				case chance < 53:
					a.Publish(a.SetStatus("deactivated"), a.SetStatus(""))
				case chance < 185:
					time.Sleep(5 * time.Millisecond)
					c.read()
					c.ack(rng, 40+rng.IntN(80))
				case chance < 197:
					c.reconnect(rng.IntN(len(c.sockets)))
				case chance < 198:
					n.restart()
					connect()
				default:
					n = start(t, net, pds(host), indexing(everything), in(n.crash()))
					connect()
				}
			}
			for _, a := range accounts {
				a.Publish(a.Post("last"))
			}
			awaitIndexCaughtUp(n, host)
			for _, a := range accounts {
				n.awaitState(a, "synced")
			}
			n.AwaitIndexed(accounts...)
			var final [][]byte
			testclient.Eventually(t, "both channels are drained", func() bool {
				final = wholeStream(n, 0)
				left := int64(0)
				for _, c := range subscribers {
					c.read()
					c.ack(rng, 100)
					left += outbox(c.site)
				}
				return left == 0
			})
			for _, c := range subscribers {
				c.confirm(final, accounts)
			}
		})
	}
}
