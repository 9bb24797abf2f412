package e2e_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// pagedRepos reads listRepos to its end, each page from the next of the nodes.
func pagedRepos(limit int, nodes ...*server) (repos []api.ListedRepo) {
	for i, cursor := 0, ""; i == 0 || cursor != ""; i++ {
		page := testclient.Get[api.RepoPage](nodes[i%len(nodes)].Client, fmt.Sprint(testclient.Sync("listRepos?limit="), limit, "&cursor=", cursor))
		repos, cursor = append(repos, page.Repos...), page.Cursor
	}
	return repos
}

// A relay on its own, which reads the same hosts, gives the answers that every node must give.
func TestAnyNodeAnswersForTheCluster(t *testing.T) {
	sim, n := network(t), newNATS(t)
	require.NoError(t, n.Start(largePayload))
	hosts, accounts, _ := populate(sim, 3, 8)
	accounts[1].Publish(accounts[1].Post("newer"))
	link := "nats " + n.URL() + " {\ncontrol C\n}"
	ingest := func(share string) *server {
		return run(t, simulated(sim, pds(hosts...), "shard "+share, "publish "+link))
	}
	alone, edge := run(t, simulated(sim, pds(hosts...))), run(t, simulated(sim, "mirror "+link))
	awaitNodes := func(s *server, count int, uncovered ...string) {
		t.Helper()
		s.awaitCluster(fmt.Sprint("lists ", count, " nodes, without ", uncovered), func(c *api.ClusterStats) bool {
			return len(c.Nodes) == count && slices.Equal(c.Uncovered, uncovered)
		})
	}
	awaitNodes(edge, 1, "0/1")
	single := ingest("0/2")
	awaitNodes(edge, 2, "1/2")
	edge.Do("GET", testclient.Sync("listRepos"), "").Is(503, "ShardUnavailable", "shard 1/2")
	doubled, twin := ingest("1/2"), ingest("1/2")
	for _, s := range []*server{alone, single, doubled, twin} {
		s.AwaitRead(hosts...)
	}
	nodes := []*server{edge, single, doubled, twin}
	for _, s := range nodes {
		awaitNodes(s, 4)
	}
	var described []string
	for _, node := range edge.Stats().Cluster.Nodes {
		described = append(described, fmt.Sprintf("%s %s %t", node.Role, node.Shard, node.Self))
	}
	require.ElementsMatch(t, []string{"mirror  true", "relay 0/2 false", "relay 1/2 false", "relay 1/2 false"}, described)

	paths := []string{testclient.Sync("listRepos"), testclient.Sync("listHosts"), testclient.Sync("listHosts?limit=2"), testclient.Sync("getHostStatus?hostname=unknown.test")}
	for _, h := range testclient.Get[api.HostPage](alone.Client, testclient.Sync("listHosts")).Hosts {
		paths = append(paths, testclient.Sync("getHostStatus?hostname="+h.Hostname))
	}
	dids := []string{"did:plc:aaaaaaaaaaaaaaaaaaaaaaaa", "nonsense"}
	for _, a := range accounts {
		dids = append(dids, string(a.DID))
	}
	for _, did := range dids {
		paths = append(paths, testclient.Sync("getRepoStatus?did="+did), testclient.Sync("getLatestCommit?did="+did), testclient.Sync("getRepo?did="+did), "/admin/repos/"+did)
	}
	answer := func(s *server, path string) string {
		r := s.Do("GET", path, "")
		return fmt.Sprint(r.Status, r.Header.Get("Location"), r.Body)
	}
	requireAlike := func(nodes ...*server) {
		t.Helper()
		for _, path := range paths {
			for _, s := range nodes {
				// Cursors and counts may be a moment old.
				require.EventuallyWithT(t, func(c *assert.CollectT) { assert.Equal(c, answer(alone, path), answer(s, path), path) }, testclient.Patience, 10*time.Millisecond)
			}
		}
		want := pagedRepos(1000, alone)
		require.Len(t, want, len(accounts))
		for _, limit := range []int{1, 5} {
			require.Equal(t, want, pagedRepos(limit, nodes...))
		}
	}
	requireAlike(nodes...)
	require.True(t, strings.HasPrefix(answer(edge, testclient.Sync("getRepo?did="+dids[2])), "302"))

	// A takedown shows at once on the node that took it.
	for _, s := range []*server{alone, edge} {
		s.Admin("PUT", "/takedowns", `{"did":%q}`, accounts[0].DID).Is(200)
		s.Do("GET", testclient.Sync("getLatestCommit?did="+dids[2]), "").Is(400, "RepoTakendown")
	}

	// A twin is enough, also before the other is missed.
	doubled.Kill()
	require.Len(t, pagedRepos(7, edge), len(accounts))
	requireAlike(edge, single)
	awaitNodes(edge, 3)

	inShard := func(share string) string {
		s, err := shard.Parse(share)
		require.NoError(t, err)
		return string(accounts[1+slices.IndexFunc(accounts[1:], func(a *simnet.Account) bool { return s.Has(a.DID) })].DID)
	}
	single.Kill()
	for _, s := range []*server{edge, twin} {
		for _, path := range []string{
			testclient.Sync("listRepos"), testclient.Sync("listHosts"), testclient.Sync("getHostStatus?hostname=unknown.test"),
			testclient.Sync("getRepoStatus?did=" + inShard("0/2")), testclient.Sync("getRepo?did=" + inShard("0/2")), "/admin/repos/" + inShard("0/2"),
		} {
			s.Do("GET", path, "").Is(503, "ShardUnavailable", "shard 0/2")
		}
		s.Do("GET", testclient.Sync("getRepoStatus?did="+inShard("1/2")), "").Is(200)
		awaitNodes(s, 2, "0/2")
	}
	require.NoError(t, single.Start())
	awaitNodes(edge, 3)

	// Without NATS a node answers for its own shard, and shows its lag.
	n.Kill()
	edge.awaitCluster("notices", func(c *api.ClusterStats) bool { return !c.Connected })
	testclient.Eventually(t, "the edge says why", func() bool { return strings.Contains(answer(edge, paths[0]), "not connected to NATS") })
	twin.Do("GET", testclient.Sync("getRepoStatus?did="+inShard("1/2")), "").Is(200)
	for _, a := range accounts[1:] {
		a.Publish(a.Post("while NATS is down"))
	}
	twin.awaitCluster("shows its lag", func(c *api.ClusterStats) bool {
		return slices.ContainsFunc(c.Nodes, func(n api.ClusterNode) bool { return n.Self && n.Lag > 0 })
	})
	require.NoError(t, n.Start(largePayload))
	for _, s := range []*server{alone, single, twin} {
		s.AwaitRead(hosts...)
	}
	for _, s := range []*server{edge, single, twin} {
		awaitNodes(s, 3)
	}
	requireAlike(edge, single, twin)
}
