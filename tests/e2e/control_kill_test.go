package e2e_test

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

var (
	clusterSeed   = flag.Uint64("cluster.seed", 1, "the first seed of TestClusterAsOne")
	clusterSeeds  = flag.Uint64("cluster.seeds", 1, "how many seeds TestClusterAsOne runs")
	clusterRounds = flag.Int("cluster.rounds", 5, "how many processes TestClusterAsOne kills")
)

const crowdPerRound = 6

// TestClusterAsOne runs the Caddyfiles of docs/scaling.md under load, and kills one process at a time while an operator works.
func TestClusterAsOne(t *testing.T) {
	for seed := *clusterSeed; seed < *clusterSeed+*clusterSeeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			c := newTrial(t, seed)
			var victims []func() (restart func())
			for round := range *clusterRounds {
				if len(victims) == 0 {
					victims = c.victims()
				}
				c.play(round, victims[0])
				victims = victims[1:]
			}
			c.finish()
		})
	}
}

// trial is a cluster, with all that it should come to.
type trial struct {
	t   *testing.T
	rng *rand.Rand
	sim *simnet.Network

	servers []*process.NATS
	urls    string
	// ingest has shard i%2 at index i.
	ingest, edges []*server
	followers     []*follower
	down          *server

	hosts []*simnet.Host
	// steady accounts are never withheld, and events has all of theirs.
	steady []*simnet.Account
	events []simnet.Event
	// suspects are taken down, one in each round.
	suspects []*simnet.Account
	hidden   map[syntax.DID][2]time.Time
	// crowd has more accounts on the host crowded than its limit.
	crowded *simnet.Host
	crowd   []*simnet.Account
	limit   int

	stopSteady func() []simnet.Event
	stopOthers []func() []simnet.Event
	// unseeded hosts become sources only by the operator or requestCrawl.
	unseeded []*simnet.Host
	// settings is what every node should have, by what each line sets.
	settings map[string]string
}

func newTrial(t *testing.T, seed uint64) *trial {
	c := &trial{t: t, rng: rand.New(rand.NewPCG(seed, 0)), sim: simnet.New(seed), hidden: map[syntax.DID][2]time.Time{}, settings: map[string]string{}}
	t.Cleanup(c.sim.Close)
	c.servers = []*process.NATS{newNATS(t), newNATS(t), newNATS(t)}
	var urls []string
	for _, n := range c.servers {
		require.NoError(t, n.Start(largePayload, c.servers...))
		urls = append(urls, n.URL())
	}
	c.urls = strings.Join(urls, ",")
	elsewhere := network(t)
	for range 3 {
		c.hosts, c.unseeded = append(c.hosts, c.sim.NewPDS()), append(c.unseeded, elsewhere.NewPDS())
	}
	c.crowded = c.sim.NewPDS()
	relay, env := c.sim.NewRelay(), "NATS_URLS="+strings.Join(urls, " ")
	for i := range 4 {
		c.ingest = append(c.ingest, documented(t, "# An ingest node", c.sim, relay, env, fmt.Sprintf("SHARD=%d/2", i%2)))
	}
	for range 2 {
		c.edges = append(c.edges, documented(t, "# An edge", c.sim, relay, env))
	}
	c.raiseLimit(3)
	for _, s := range c.nodes() {
		s.awaitSettings(c.wanted())
	}
	for _, s := range c.ingest {
		s.AwaitConnected(4)
	}
	for _, s := range c.edges {
		c.followers = append(c.followers, follow(s.Client, 0))
	}

	for i := range 30 {
		a, joined := c.hosts[i%3].Join(plain)
		c.steady, c.events = append(c.steady, a), append(c.events, joined...)
	}
	for i := range *clusterRounds {
		a, _ := c.hosts[i%3].Join(plain)
		c.suspects = append(c.suspects, a)
	}
	c.stopSteady = traffic(c.steady, 150)
	c.stopOthers = append(c.stopOthers, traffic(c.suspects, 5*len(c.suspects)))
	c.awaitRecovery()
	return c
}

// nodes returns those that are up.
func (c *trial) nodes() []*server {
	return slices.DeleteFunc(slices.Concat(c.ingest, c.edges), func(s *server) bool { return s == c.down })
}

func oneOf[T any](rng *rand.Rand, items []T) T { return items[rng.IntN(len(items))] }

func (c *trial) wanted() []string { return slices.Collect(maps.Values(c.settings)) }

// victims returns one of each kind, in any order.
func (c *trial) victims() []func() (restart func()) {
	node := func(among []*server) func() func() {
		return func() func() {
			c.down = oneOf(c.rng, among)
			c.t.Logf("killing node %d", slices.Index(slices.Concat(c.ingest, c.edges), c.down))
			c.down.Kill()
			return func() {
				require.NoError(c.t, c.down.Start())
				c.down = nil
			}
		}
	}
	// A server is chosen by how far it is from a stream's leader.
	server := func(stream string, beyond int) func() func() {
		return func() func() {
			leader := awaitReplicated(c.t, c.urls, stream)
			n := c.servers[(slices.IndexFunc(c.servers, func(n *process.NATS) bool { return n.Name() == leader })+beyond)%3]
			c.t.Logf("killing NATS server %s; %s leads %s", n.Name(), leader, stream)
			n.Kill()
			return func() {
				require.NoError(c.t, n.Start(largePayload, c.servers...))
				awaitReplicated(c.t, c.urls, "FIREHOSE")
				awaitReplicated(c.t, c.urls, "KV_RELAY")
			}
		}
	}
	all := []func() func(){server("FIREHOSE", 0), server("KV_RELAY", c.rng.IntN(2)), node(c.ingest), node(c.ingest), node(c.edges)}
	c.rng.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	return all
}

// play is one round. Its takedown and the lifting each fall before, into or after the time that the victim is down.
func (c *trial) play(round int, kill func() (restart func())) {
	suspect := c.suspects[round]
	down := c.rng.IntN(2)
	up := max(down, 1) + c.rng.IntN(2)
	var restart func()
	for phase := range 3 {
		switch phase {
		case 1:
			c.joinCrowd()
			restart = kill()
		case 2:
			restart()
		}
		c.meddle()
		if phase == down {
			c.takeDown(suspect)
		}
		if phase == 1 && c.rng.IntN(2) == 0 {
			c.raiseLimit(1 + c.rng.IntN(8))
		}
		c.flows()
		if phase == up && round > 0 { // the first stays down
			c.lift(suspect)
		}
		c.meddle()
	}
	c.awaitRecovery()
}

// awaitRecovery waits until each twin could stand in for the other, so that faults come one at a time.
func (c *trial) awaitRecovery() {
	for _, h := range append(c.hosts, c.crowded) {
		seq := h.Seq()
		for _, s := range c.ingest {
			patiently(c.t, "every node has caught up", func() bool { return *cmp.Or(s.Source(h).Cursor, new(int64)) >= seq })
		}
	}
}

// set makes a change on any node, which must show it at once.
func (c *trial) set(key, line, method, path, body string, args ...any) {
	c.t.Helper()
	s := oneOf(c.rng, c.nodes())
	s.insist(method, path, body, args...)
	has := settingsOf(s, c.unseeded...)
	if line != "" {
		c.settings[key] = line
		require.Contains(c.t, has, line)
	} else {
		require.NotContains(c.t, has, c.settings[key])
		delete(c.settings, key)
	}
}

// toggle sets what is not set, and deletes what is.
func (c *trial) toggle(key, line, path, deletion, creation string) {
	c.t.Helper()
	if c.settings[key] == "" {
		c.set(key, line, "PUT", path, "%s", creation)
	} else {
		c.set(key, "", "DELETE", path, "%s", deletion)
	}
}

// meddle makes a change that costs no event.
func (c *trial) meddle() {
	name := fmt.Sprintf("host%d.invalid", c.rng.IntN(2))
	host := fmt.Sprintf(`{"host": %q}`, name)
	switch c.rng.IntN(6) {
	case 0:
		c.toggle("ban "+name, "ban "+name, "/admin/pds/banned", host, host)
	case 1:
		c.toggle("tier "+name, "tier "+name+" trusted", "/admin/pds/tiers", host, fmt.Sprintf(`{"host": %q, "tier": "trusted"}`, name))
	case 2:
		limit := c.rng.IntN(100)
		c.set("limit "+name, fmt.Sprint("limit ", name, " ", limit), "PUT", "/admin/pds/limits", `{"host": %q, "account_limit": %d}`, name, limit)
	case 3:
		c.meddleWithSource(oneOf(c.rng, c.unseeded))
	case 4:
		name := oneOf(c.rng, c.hosts).Name()
		host := fmt.Sprintf(`{"host": %q}`, name)
		for range 2 {
			c.toggle("ban "+name, "ban "+name, "/admin/pds/banned", host, host)
		}
	case 5:
		c.set("pause", "pause firehose", "PATCH", "/admin/ingestion", `{"firehose": false}`)
		c.set("pause", "", "PATCH", "/admin/ingestion", `{"firehose": true}`)
	}
}

func (c *trial) meddleWithSource(h *simnet.Host) {
	// Whether a node takes a change depends on the source, so all must have heard of the last.
	for _, s := range c.nodes() {
		s.awaitSettings(c.wanted(), c.unseeded...)
	}
	switch line := "source " + h.Name(); {
	case c.settings[line] != "":
		c.set(line, "", "DELETE", "/admin/firehose/sources", `{"url": %q}`, h.URL())
	case c.rng.IntN(2) == 0:
		c.set(line, line, "POST", "/admin/firehose/sources", `{"url": %q, "is_pds": true}`, h.URL())
	default:
		c.set(line, line, "POST", testclient.Sync("requestCrawl"), `{"hostname": %q}`, h.URL())
	}
}

func (c *trial) raiseLimit(by int) {
	c.limit += by
	name := c.crowded.Name()
	c.set("limit "+name, fmt.Sprint("limit ", name, " ", c.limit), "PUT", "/admin/pds/limits", `{"host": %q, "account_limit": %d}`, name, c.limit)
}

func (c *trial) joinCrowd() {
	for range crowdPerRound {
		a, _ := c.crowded.Join(plain)
		c.crowd = append(c.crowd, a)
	}
	c.stopOthers = append(c.stopOthers, traffic(slices.Clone(c.crowd[len(c.crowd)-crowdPerRound:]), crowdPerRound))
}

// live is what a consumer of an edge that is up has received.
func (c *trial) live() *follower {
	if c.down == c.edges[0] {
		return c.followers[1]
	}
	return c.followers[0]
}

func (c *trial) awaitStatuses(a *simnet.Account, count int) {
	c.t.Helper()
	patiently(c.t, "the account's status is announced", func() bool { return len(statusesOf(testclient.Parse(c.t, c.live().seen()), a)) >= count })
}

func (c *trial) takeDown(a *simnet.Account) {
	c.awaitStatuses(a, 1)
	line := "takedown " + string(a.DID)
	c.set(line, line, "PUT", "/admin/takedowns", `{"did": %q}`, a.DID)
	c.awaitStatuses(a, 2)
	for _, s := range c.nodes() {
		s.awaitSettings(c.wanted(), c.unseeded...)
	}
	c.hidden[a.DID] = [2]time.Time{time.Now()}
}

func (c *trial) lift(a *simnet.Account) {
	c.hidden[a.DID] = [2]time.Time{c.hidden[a.DID][0], time.Now()}
	c.set("takedown "+string(a.DID), "", "DELETE", "/admin/takedowns", `{"did": %q}`, a.DID)
	c.awaitStatuses(a, 3)
}

// flows waits until both shards have delivered a commit that is made from now on.
func (c *trial) flows() {
	c.t.Helper()
	f, since, fresh := c.live(), time.Now().Add(500*time.Millisecond), map[bool]bool{}
	next := len(f.seen())
	patiently(c.t, "events flow", func() bool {
		frames := testclient.Parse(c.t, f.seen()[next:])
		next += len(frames)
		for _, a := range c.steady {
			if slices.ContainsFunc(framesOf(frames, a), func(f *firehose.Frame) bool { return f.When().After(since) }) {
				fresh[shardOf(a) == 0] = true
			}
		}
		return len(fresh) == 2
	})
}
