package engine_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// overLimit returns a relay whose one PDS may have two accounts, and three that have joined it.
func overLimit(t *testing.T) (n *node, feed *testclient.Feed, a, c *simnet.Account) {
	n, a, out := relayOf(t, defaultTier("1000/0/0/0/2"))
	host := a.Home()
	_, joined := host.Join(plain)
	out.also(joined...)
	c, _ = host.Join(plain)
	c.Publish(c.Post("refused"))
	n.AwaitRejected("account_limit", 4)
	require.Equal(t, []string{"#identity", "throttled"}, story(out.Feed, c, 2))
	return n, out.Feed, a, c
}

func TestAccountLimit(t *testing.T) {
	n, feed, a, c := overLimit(t)
	status := testclient.Get[api.Host](n.Client, testclient.Sync("getHostStatus?hostname=")+a.Home().Name())
	require.Equal(t, api.HostThrottled, status.Status)
	require.Contains(t, status.Reason, "account_limit")
	require.Equal(t, int64(2), status.AccountCount)
	require.Equal(t, "throttled", n.Repo(c.DID).Status)
	n.awaitNotice(api.NoticeHostThrottled)
	n.awaitNotice(api.NoticeHostNearLimit)

	a.Publish(a.Post("existing accounts carry on"))
	require.Equal(t, "#commit", story(feed, a, 5)[4])
}

func TestThrottledAccountIsReleased(t *testing.T) {
	released := []string{"active", "#sync"}
	for name, makeRoom := range map[string]func(n *node, a, c *simnet.Account) (told []string){
		"another is deleted": func(_ *node, a, _ *simnet.Account) []string {
			a.Publish(a.SetStatus("deleted"))
			return released
		},
		"the limit is raised after a restart": func(n *node, a, _ *simnet.Account) []string {
			n.restart()
			n.Admin("PUT", "/pds/tiers", `{"host": %q, "tier": "trusted"}`, a.Home().Name())
			return released
		},
		"it migrates": func(n *node, _, c *simnet.Account) []string {
			roomy := n.net.NewPDS()
			n.Admin("POST", "/firehose/sources", `{"url": %q, "is_pds": true}`, roomy.URL())
			c.Move(roomy)
			c.Publish(c.SetStatus(""))
			return released
		},
		"it is deactivated while the limit is raised": func(n *node, a, c *simnet.Account) []string {
			c.Publish(c.SetStatus("deactivated"))
			n.AwaitRead(c.Home())
			n.reload(pds(a.Home()))
			c.Publish(c.SetStatus(""))
			return append([]string{"deactivated"}, released...)
		},
	} {
		t.Run(name, func(t *testing.T) {
			n, _, a, c := overLimit(t)
			host := a.Home()
			want := makeRoom(n, a, c)
			feed := n.Firehose("cursor=0")
			require.Equal(t, want, story(feed, c, 2+len(want))[2:])
			require.Equal(t, c.Sync().Sync.Rev, n.Repo(c.DID).Rev, "the #sync has the commit that was dropped")
			c.Publish(c.Post("admitted"))
			require.Equal(t, "#commit", story(feed, c, 3+len(want))[2+len(want)])
			require.Zero(t, n.Source(host).Stats.ThrottledAccounts)
			require.Zero(t, n.Stats().ChainBreaks)
		})
	}
}

func TestLargeFramesCostMore(t *testing.T) {
	n, a, out := relayOf(t, defaultTier("1000/0/10/0"))
	large := testclient.These(a.Post(strings.Repeat("x", 300_000)), a.Post(strings.Repeat("y", 300_000)))
	a.Publish(large...)
	n.awaitSource(a.Home(), "is throttled", func(s api.Source) bool { return s.Throttled })
	out.also(large[0])
}

func TestBulkImportIsDelayedNotDropped(t *testing.T) {
	net := network(t)
	busy, other := net.NewPDS(), net.NewPDS()
	importer, bulk := busy.Join(plain)
	bulk = append(bulk, posts(importer, 60)...)
	busy.Emit(bulk[4:]...)
	_, neighbour := busy.Join(plain)
	n := start(t, net, pds(busy, other), defaultTier("1000/0/50/0"))
	out := n.expecting()
	out.also(bulk[:50]...)
	s := n.awaitSource(busy, "is throttled", func(s api.Source) bool { return s.Throttled })
	require.Contains(t, s.Reason, "per_hour")
	require.Positive(t, s.Stats.LagSecs)

	_, elsewhere := other.Join(plain)
	out.also(elsewhere...)
	n.Admin("PUT", "/pds/tiers", `{"host": %q, "tier": "trusted"}`, busy.URL())
	out.also(slices.Concat(bulk[50:], neighbour)...)
	require.Len(t, busy.Dials(), 1)
}
