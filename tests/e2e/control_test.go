package e2e_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func controlled(option string, n *process.NATS) string {
	return option + " nats " + n.URL() + " {\ncontrol RELAY\n}"
}

func (s *server) reconfigure(options []string) {
	require.NoError(s.T, s.Configure(process.OpenAdmin, options...))
	require.NoError(s.T, s.Reload())
}

func TestSharedSettingsOutliveNodesAndNATS(t *testing.T) {
	t.Parallel()
	sim, n := network(t), newNATS(t)
	require.NoError(t, n.Start(largePayload))
	hosts, accounts, _ := populate(sim, 1, 3)
	early, late, free := accounts[0], accounts[1], accounts[2]
	alone, joined := simulated(sim, pds(hosts...)), simulated(sim, pds(hosts...), controlled("publish", n))
	mirroring := simulated(sim, controlled("mirror", n))

	// Two relays with settings of their own join, one after the other.
	first, second := run(t, alone), run(t, alone)
	first.AwaitRead(hosts...)
	first.Admin("PUT", "/takedowns", `{"did": %q}`, early.DID)
	first.Admin("PUT", "/pds/limits", `{"host": "a.invalid", "account_limit": 1}`)
	second.Admin("PUT", "/pds/limits", `{"host": "a.invalid", "account_limit": 2}`)
	second.Admin("PUT", "/pds/banned", `{"host": "lifted.invalid"}`)
	second.Admin("PUT", "/pds/banned", `{"host": "kept.invalid"}`)
	first.reconfigure(joined)
	first.insist("DELETE", "/admin/pds/banned", `{"host": "lifted.invalid"}`)
	second.reconfigure(joined)
	edge := run(t, mirroring)
	want := []string{"takedown " + string(early.DID), "limit a.invalid 1", "ban kept.invalid"}
	for _, s := range []*server{first, second, edge} {
		s.awaitSettings(want)
	}

	// An edge that was down never serves what was taken down meanwhile.
	post := free.Post("the last so far")
	first.AwaitRead(hosts...)
	first.awaitCluster("has published", func(c *api.ClusterStats) bool { return c.Published >= 9 && c.Lag == 0 })
	free.Publish(post)
	require.Contains(t, kindsOf(replayTo(edge, post), late), firehose.Commit)
	edge.Kill()
	second.Kill()
	first.insist("POST", "/admin/repo/takeDown", `{"did": %q}`, late.DID)
	first.insist("DELETE", "/admin/pds/banned", `{"host": "kept.invalid"}`)
	require.NoError(t, edge.Start())
	require.NotContains(t, kindsOf(replayTo(edge, post), late), firehose.Commit)
	want = []string{want[0], want[1], "takedown " + string(late.DID)}

	// Without NATS it runs on what it knew, and refuses changes.
	n.Kill()
	edge.crash()
	require.NotContains(t, kindsOf(replayTo(edge, post), late), firehose.Commit)
	edge.Do("GET", "/xrpc/_health", "").Is(200)
	edge.Do("PUT", "/admin/pds/banned", `{"host": "refused.invalid"}`).Is(503, "NATS", "no servers available")
	edge.awaitSettings(want)

	// The bucket is lost, and the node that knows least fills it first.
	first.Kill()
	edge.Kill()
	require.NoError(t, n.Start(largePayload))
	deleteBucket := func(js jetstream.JetStream) { require.NoError(t, js.DeleteKeyValue(t.Context(), "RELAY")) }
	withJetStream(t, n.URL(), deleteBucket)
	require.NoError(t, second.Start())
	second.insist("PUT", "/admin/pds/tiers", `{"host": "a.invalid", "tier": "trusted"}`)
	require.NoError(t, edge.Start())
	want = append(want, "tier a.invalid trusted")
	second.awaitSettings(want)
	edge.awaitSettings(want)

	// So it is when it is lost under running nodes, or edited with NATS's tools.
	withJetStream(t, n.URL(), deleteBucket)
	newcomer := run(t, mirroring)
	newcomer.awaitSettings(want)
	newcomer.Kill()
	withJetStream(t, n.URL(), func(js jetstream.JetStream) {
		bucket, err := js.KeyValue(t.Context(), "RELAY")
		require.NoError(t, err)
		names, err := bucket.Keys(t.Context())
		require.NoError(t, err)
		for i, name := range append(names, "stray") {
			if i%2 == 0 {
				require.NoError(t, bucket.Purge(t.Context(), name))
			} else {
				_, err = bucket.PutString(t.Context(), name, "not a setting")
				require.NoError(t, err)
			}
		}
	})
	run(t, mirroring).awaitSettings(want)

	// A node that leaves keeps the settings, and then changes only its own.
	second.reconfigure(alone)
	second.Admin("PUT", "/pds/banned", `{"host": "own.invalid"}`)
	second.awaitSettings(append(want, "ban own.invalid"))
	edge.awaitSettings(want)
}

func TestAnEdgeTakesRequestCrawlAndCommands(t *testing.T) {
	t.Parallel()
	sim, n := network(t), newNATS(t)
	require.NoError(t, n.Start(largePayload))
	named, asking, surplus := sim.NewPDS(), sim.NewPDS(), sim.NewPDS()
	node := run(t, simulated(sim, pds(named), "new_host_limit 1", controlled("publish", n)))
	edge := run(t, simulated(sim, "new_host_limit 1", controlled("mirror", n)))
	crawl := func(s *server, h *simnet.Host) testclient.Response {
		return s.Do("POST", testclient.Sync("requestCrawl"), fmt.Sprintf(`{"hostname": %q}`, h.URL()))
	}
	node.AwaitConnected(1)
	edge.insist("POST", "/admin/subs/killUpstream?host="+named.URL(), "")
	node.AwaitConnected(0)

	// A host that only the ingest nodes know is woken, and does not count as new.
	edge.insist("GET", testclient.Sync("getHostStatus?hostname="+named.URL()), "")
	crawl(edge, named).Is(200)
	node.AwaitConnected(1)
	crawl(edge, asking).Is(200)
	a, joined := asking.Join(plain)
	edge.Firehose("cursor=0").Expect(joined)
	crawl(node, surplus).Is(429)
	crawl(edge, surplus).Is(429)
	edge.Admin("POST", "/subs/setPerDayLimit?limit=2", "")
	testclient.Eventually(t, "the intake is shared", func() bool { return strings.Contains(node.Admin("GET", "/subs/perDayLimit", "").Body, "2") })
	crawl(node, surplus).Is(200)

	edge.Admin("DELETE", "/firehose/cursors", `{"key": %q}`, asking.URL())
	testclient.Eventually(t, "the host is read again", func() bool { return len(asking.Dials()) == 2 })
	require.Equal(t, asking.Dials()[0], asking.Dials()[1])
	edge.Admin("DELETE", "/repos/"+string(a.DID)+"/rev", "")
	testclient.Eventually(t, "the reset brings a #sync", func() bool { return node.Stats().Accepted > int64(len(joined)) })
}

func TestALateTwinAnnouncesNoTakedownAgain(t *testing.T) {
	t.Parallel()
	const window = 100 * time.Millisecond
	sim, n := network(t), forgetfulNATS(t, window)
	host := sim.NewPDS()
	options := simulated(sim, pds(host), controlled("publish", n))
	first, edge := run(t, options), run(t, simulated(sim, controlled("mirror", n)))
	banished := sim.NewAccount(host, plain)
	edge.insist("PUT", "/admin/takedowns", `{"did": %q}`, banished.DID)
	withJetStream(t, n.URL(), func(js jetstream.JetStream) {
		bucket, err := js.KeyValue(t.Context(), "RELAY")
		require.NoError(t, err)
		testclient.Eventually(t, "the announcement is noted", func() bool {
			names, _ := bucket.Keys(t.Context())
			return strings.Contains(fmt.Sprint(names), "told.")
		})
	})
	first.stop()
	time.Sleep(10 * window) // NATS cannot be asked whether it has forgotten the ID

	twin := run(t, options)
	_, joined := host.Join(plain)
	for _, s := range []*server{twin, edge} {
		require.Equal(t, []string{"takendown"}, statusesOf(replayTo(s, joined[3]), banished))
	}
}

func TestAnAccountLimitIsTheClusters(t *testing.T) {
	t.Parallel()
	sim, n := network(t), newNATS(t)
	require.NoError(t, n.Start(largePayload))
	hosts, veterans, _ := populate(sim, 1, 4)
	host := hosts[0]

	// Accounts from before the limit count against it.
	var nodes []*server
	for _, shard := range []string{"0/2", "1/2", "0/2", "1/2"} {
		nodes = append(nodes, run(t, simulated(sim, pds(host), "shard "+shard, controlled("publish", n))))
		nodes[len(nodes)-1].AwaitRead(host)
	}
	nodes[0].insist("PUT", "/admin/pds/limits", `{"host": %q, "account_limit": 10}`, host.Name())
	withJetStream(t, n.URL(), func(js jetstream.JetStream) {
		bucket, err := js.KeyValue(t.Context(), "RELAY")
		require.NoError(t, err)
		testclient.Eventually(t, "both shards have told of theirs", func() bool {
			names, _ := bucket.Keys(t.Context())
			return strings.Count(fmt.Sprint(names), "excess.") == 2
		})
	})
	// A node that has heard another's later write has heard those too.
	nodes[0].insist("PUT", "/admin/pds/banned", `{"host": "a.invalid"}`)
	nodes[1].insist("PUT", "/admin/pds/banned", `{"host": "b.invalid"}`)
	for _, s := range nodes {
		s.awaitSettings([]string{"limit " + host.Name() + " 10", "ban a.invalid", "ban b.invalid"})
	}

	var crowd []*simnet.Account
	for range 30 {
		a, _ := host.Join(plain)
		crowd = append(crowd, a)
	}
	// settled returns the crowd's active accounts, once twins agree on that many.
	settled := func(count int) (active []*simnet.Account) {
		t.Helper()
		testclient.Eventually(t, fmt.Sprint(count, " of the crowd are active"), func() bool {
			active = nil
			var views []map[syntax.DID]string
			for _, s := range nodes {
				views = append(views, ownStatuses(s))
			}
			for _, a := range crowd {
				status := views[shardOf(a)][a.DID]
				if status != views[shardOf(a)+2][a.DID] {
					return false
				}
				if status == "active" {
					active = append(active, a)
				}
			}
			return len(active) == count
		})
		return active
	}
	for _, s := range nodes {
		s.AwaitRead(host)
	}
	seated := settled(6)
	testclient.Eventually(t, "the host says why", func() bool { return strings.Contains(nodes[0].Source(host).Reason, "account_limit") })

	// Places that are given up go to those who wait, in whichever shard.
	for _, a := range []*simnet.Account{seated[0], veterans[0]} {
		a.Publish(a.SetStatus("deactivated"))
	}
	require.NotContains(t, settled(7), seated[0])
	nodes[3].insist("PUT", "/admin/pds/limits", `{"host": %q, "account_limit": 5000}`, host.Name())
	settled(29)
}
