package engine_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// cutOff is a link that tries to reach its cluster until it is told to give up. tests/e2e has the ones that get through.
type cutOff struct{ giveUp chan struct{} }

func (cutOff) Key() string                              { return "cut off" }
func (cutOff) Bucket() string                           { return "RELAY" }
func (cutOff) Run(ctx context.Context, _ *cluster.Node) { <-ctx.Done() }

func (l cutOff) Share(ctx context.Context, shared *cluster.Shared) {
	select {
	case <-l.giveUp:
		shared.Fail(errors.New("no route to the servers"), true)
	case <-ctx.Done():
	}
}

func TestANodeThatCannotReachItsCluster(t *testing.T) {
	net := network(t)
	host, link := net.NewPDS(), cutOff{make(chan struct{})}
	first, joined := host.Join(plain)
	n := start(t, net, pds(host), defaultTier("1000000/0/0/0/1"), func(s *setup) {
		s.Link, s.timing.Request, s.timing.Hold = link, 2*time.Second, 2*time.Second
	})

	// It neither serves nor reads while it may yet learn of a takedown or a ban.
	n.Do("GET", "/xrpc/_health", "").Is(503, "takedowns")
	n.Do("GET", testclient.Sync("subscribeRepos"), "").Is(503, "takedowns")
	require.Empty(t, host.Dials())

	// Then it goes by what it knows, the account limit too.
	close(link.giveUp)
	feed := n.Firehose("cursor=0")
	feed.Expect(joined)
	n.Do("GET", "/xrpc/_health", "").Is(200)
	second, _ := host.Join(plain)
	require.Equal(t, []string{"#identity", "throttled"}, story(feed, second, 2))

	for _, write := range [][3]string{
		{"PUT", "/takedowns", `{"did": "` + string(first.DID) + `"}`},
		{"PATCH", "/ingestion", `{"firehose": false}`},
		{"POST", "/pds/changeLimits", `{"host": "` + host.URL() + `", "repo_limit": 5}`},
	} {
		n.Do(write[0], "/admin"+write[1], write[2]).Is(503, "no route to the servers")
	}
	n.Admin("GET", "/takedowns", "").Is(200, "[]")
	require.Contains(t, n.Stats().Cluster.Error, "no route to the servers")
}

// The cluster adds up the shards' counts, so what a node has left from a wider shard would count twice.
func TestANodeThatIsGivenAShardCountsOnlyItsOwnAccounts(t *testing.T) {
	net := network(t)
	host, link := net.NewPDS(), cutOff{make(chan struct{})}
	close(link.giveUp)
	half, err := shard.Parse("0/2")
	require.NoError(t, err)
	var own, others int64
	for own < 2 || others < 2 {
		if a, _ := host.Join(plain); half.Has(a.DID) {
			own++
		} else {
			others++
		}
	}
	n := start(t, net, pds(host))
	n.AwaitRead(host)
	n.awaitSource(host, "has all accounts", func(s api.Source) bool { return s.Stats.Accounts == own+others })
	n.reload(pds(host), func(s *setup) { s.Link, s.Shard = link, half })
	n.awaitSource(host, "has the shard's accounts", func(s api.Source) bool { return s.Stats.Accounts == own })
}
