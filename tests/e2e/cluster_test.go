package e2e_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/gorilla/websocket"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

const largePayload = "max_payload: 6MB"

func newNATS(t *testing.T) *process.NATS {
	n := process.NewNATS(natsBinary(t), t.TempDir())
	t.Cleanup(func() { n.Kill() })
	return n
}

func (s *server) awaitCluster(what string, done func(*api.ClusterStats) bool) {
	s.T.Helper()
	testclient.Eventually(s.T, "the link "+what, func() bool { return done(s.Stats().Cluster) })
}

func (s *server) awaitClusterError(part string) {
	s.T.Helper()
	s.awaitCluster("reports "+part, func(c *api.ClusterStats) bool { return strings.Contains(c.Error, part) })
}

func streamLeader(t *testing.T, urls string) (leader string) {
	conn, err := nats.Connect(urls)
	require.NoError(t, err)
	defer conn.Close()
	js, err := jetstream.New(conn)
	require.NoError(t, err)
	testclient.Eventually(t, "the stream has a leader", func() bool {
		if stream, err := js.Stream(t.Context(), "FIREHOSE"); err == nil {
			require.Equal(t, 3, stream.CachedInfo().Config.Replicas)
			leader = stream.CachedInfo().Cluster.Leader
		}
		return leader != ""
	})
	return leader
}

func TestCluster(t *testing.T) {
	servers := []*process.NATS{newNATS(t), newNATS(t), newNATS(t)}
	var addresses []string
	for _, n := range servers {
		require.NoError(t, n.Start(largePayload, servers...))
		addresses = append(addresses, n.URL())
	}
	cluster := "nats " + strings.Join(addresses, " ") + " {\nstream FIREHOSE"
	sim := network(t)
	hosts, accounts, events := populate(sim, 4, 15)
	ingest := func(shard string) *server {
		return run(t, simulated(sim, pds(hosts...), "shard "+shard, "publish "+cluster, "replicas 3", "}"))
	}
	single, doubled, twin := ingest("0/2"), ingest("1/2"), ingest("1/2")
	edge := simulated(sim, "mirror "+cluster, "}")
	steady, shaky := run(t, edge), run(t, edge)

	first, second := follow(steady.Client, 0), follow(shaky.Client, 0)
	first.expect(events)
	stop := traffic(accounts, 300)
	flows := func() {
		t.Helper()
		seen := len(first.seen())
		testclient.Eventually(t, "events flow", func() bool { return len(first.seen()) > seen+500 })
	}
	flows()
	twin.awaitCluster("has had copies dropped", func(c *api.ClusterStats) bool { return c.Duplicates+doubled.Stats().Cluster.Duplicates > 100 })
	doubled.Kill() // for good
	single.crash()
	flows()
	leader := streamLeader(t, strings.Join(addresses, ","))
	servers[slices.IndexFunc(servers, func(n *process.NATS) bool { return n.Name() == leader })].Kill()
	flows()
	shaky.Kill()
	flows()
	require.NoError(t, shaky.Start())
	flows()

	events = append(events, stop()...)
	seen := first.expect(events)
	requireSame(t, seen, second.expect(events))
	requireSame(t, seen, shaky.Firehose("cursor=0").Await(len(events)))
	require.Equal(t, int64(len(events)), steady.Stats().Log.HeadSeq, "the stream holds nothing else")

	// An edge that joins late has the same times too.
	late, count := run(t, edge), len(events)-2*len(accounts)
	times := steady.Listen("/subscribe?cursor=1").Await(count)
	requireSame(t, times, shaky.Listen("/subscribe?cursor=1").Await(count))
	requireSame(t, times, late.Listen("/subscribe?cursor=1").Await(count))
	late.Do("GET", testclient.Sync("listHosts"), "").Is(501, "ingest node")
	twin.awaitCluster("has no lag", func(c *api.ClusterStats) bool { return c.Lag == 0 && c.Error == "" })
}

func TestNATSOutageSmallPayloadAndNewStream(t *testing.T) {
	sim, n := network(t), newNATS(t)
	hosts, accounts, events := populate(sim, 1, 1)
	a := accounts[0]
	node := run(t, simulated(sim, pds(hosts...), "publish nats "+n.URL()))
	edge := run(t, simulated(sim, "mirror nats "+n.URL()))
	node.awaitCluster("buffers", func(c *api.ClusterStats) bool { return c.Lag == 4 && !c.Connected && c.Error != "" })

	require.NoError(t, n.Start(""))
	node.awaitClusterError("max_payload is 1048576")
	require.Contains(t, node.Log(), "max_payload is 1048576")
	feed := edge.Firehose("cursor=0")
	feed.Expect(events)

	half := strings.Repeat("x", 900_000)
	events = append(events, a.Commit(simnet.Put("com.example.thing/a", half+"a"), simnet.Put("com.example.thing/b", half+"b")), a.Post("behind it"))
	a.Publish(events[4:]...)
	node.awaitClusterError("publishing has stopped at seq 5")
	n.Kill()
	require.NoError(t, n.Start(largePayload))
	feed.Expect(events)
	require.NoError(t, edge.Reload())

	n.Kill()
	require.NoError(t, os.RemoveAll(n.Dir+"/jetstream"))
	node.awaitCluster("notices", func(c *api.ClusterStats) bool { return !c.Connected })
	require.NoError(t, n.Start(largePayload))
	post := a.Post("in a new stream")
	a.Publish(post)
	require.Equal(t, websocket.CloseServiceRestart, feed.AwaitClose().Code)
	edge.Firehose("cursor=0").Expect(testclient.These(post))
}

func TestNATSWithTLSAndAPassword(t *testing.T) {
	sim, n := network(t), newNATS(t)
	_, cert, key := testclient.SelfSigned(t, "nats")
	require.NoError(t, n.Start(fmt.Sprintf("%s\ntls { cert_file: %q, key_file: %q, ca_file: %[2]q, verify: true }\nauthorization { user: u, password: hunter2 }", largePayload, cert, key)))
	hosts, _, events := populate(sim, 1, 1)
	secured := func(password string) string {
		return fmt.Sprintf("nats tls://u:%s@%s {\ntls_ca %s\ntls_cert %[3]s\ntls_key %s\n}", password, process.Address(n.Port), cert, key)
	}
	run(t, simulated(sim, pds(hosts...), "publish "+secured("hunter2")))
	run(t, simulated(sim, "mirror "+secured("hunter2"))).Firehose("cursor=0").Expect(events)
	refused := run(t, simulated(sim, "mirror "+secured("guessing")))
	refused.awaitClusterError("Authorization Violation")
	require.NotContains(t, refused.Log(), "guessing")
}
