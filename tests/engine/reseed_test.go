package engine_test

import (
	"math"
	"net/http"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// hostList is a seed whose listing a test writes.
type hostList struct {
	*simnet.Server
	hosts atomic.Pointer[[]api.Host]
}

func newHostList(t *testing.T, hosts ...api.Host) *hostList {
	l := new(hostList)
	l.list(hosts...)
	l.Server = simnet.Serve(func(w http.ResponseWriter, _ *http.Request) {
		simnet.Reply(w, http.StatusOK, api.HostPage{Hosts: *l.hosts.Load()})
	})
	t.Cleanup(l.Close)
	return l
}

func (l *hostList) list(hosts ...api.Host) { l.hosts.Store(&hosts) }

func listedWith(h *simnet.Host, accounts int64) api.Host {
	return api.Host{Hostname: h.Name(), Seq: new(h.Seq()), AccountCount: accounts}
}

func quickReseed(s *setup) { s.Sources.Reseed = 50 * time.Millisecond }

func seedLimits(most int64) option { return func(s *setup) { s.Sources.SeedAccountLimits = most } }

func (n *node) awaitAccountLimit(h *simnet.Host, limit int64, by api.LimitOrigin) {
	n.T.Helper()
	n.awaitSource(h, "has the limit", func(s api.Source) bool {
		return s.Stats.AccountLimit != nil && *s.Stats.AccountLimit == limit && s.Stats.AccountLimitBy == by
	})
}

func TestSeedAccountLimits(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	lister := newHostList(t, listedWith(host, 1))
	common := []option{seed(lister.URL()), quickReseed, defaultTier("1000/0/0/0/1")}
	n := start(t, net, append(common, seedLimits(5))...)
	n.AwaitConnected(1)
	out := n.expecting()
	for range 2 {
		_, joined := host.Join(plain)
		out.also(joined...)
	}
	third, _ := host.Join(plain)
	s := n.awaitSource(host, "is throttled", func(s api.Source) bool { return s.Throttled })
	require.Contains(t, s.Reason, "seed_account_limits gives it (2)")
	n.AwaitRead(host)

	lister.list(listedWith(host, 1000))
	n.awaitAccountLimit(host, 10, api.LimitBySeed)
	require.Equal(t, []string{"#identity", "throttled", "active", "#sync"}, story(out.Feed, third, 4))
	lister.list(listedWith(host, 4))
	n.awaitAccountLimit(host, 8, api.LimitBySeed)
	require.Len(t, host.Dials(), 1)

	lister.Refuse("", http.StatusServiceUnavailable)
	n.restart()
	require.Equal(t, new(int64(8)), n.Source(host).Stats.AccountLimit, "without the seed's help")

	n.Admin("PUT", "/pds/tiers", `{"host": %q, "tier": "default"}`, host.Name())
	n.awaitAccountLimit(host, 1, api.LimitByTier)
	n.Admin("DELETE", "/pds/tiers", `{"host": %q}`, host.Name())
	n.reload(common...)
	n.awaitAccountLimit(host, 1, api.LimitByTier)
	n.reload(append(common, seedLimits(3))...)
	n.awaitAccountLimit(host, 6, api.LimitBySeed)

	lister.list(api.Host{Hostname: host.Name(), AccountCount: 4, Status: api.HostBanned})
	lister.Intercept(nil)
	n.awaitAccountLimit(host, 1, api.LimitByTier)
}

func TestSeedRaisesTheRate(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	lister := newHostList(t, listedWith(host, 100_000))
	a, events := host.Join(plain)
	events = append(events, posts(a, 100)...)
	host.Emit(events[4:]...)
	n := start(t, net, seed(lister.URL()), seedLimits(100_000), defaultTier("1/0.5/0/0/100"))
	n.expecting().also(events...)
	require.False(t, n.Source(host).Throttled)
}

func TestLaterHostsAreReadFromTheirStart(t *testing.T) {
	for name, listAgain := range map[string]func(n *node, list func()){
		"at a reseed": func(n *node, list func()) {
			list()
			n.reload(append(n.options, quickReseed)...)
		},
		"after a restart": func(n *node, list func()) {
			n.stop()
			list()
			n.open()
		},
		"in a database with no record of passes": func(n *node, list func()) {
			n.stop()
			db, err := store.Open(filepath.Join(n.setup.dir, engine.DatabaseFile))
			require.NoError(n.T, err)
			const passes store.Table[bool] = "seed_passes"
			recorded, err := passes.All(db)
			require.NoError(n.T, err)
			require.Len(n.T, recorded, 1)
			for url := range recorded {
				require.NoError(n.T, passes.Remove(db, url))
			}
			require.NoError(n.T, db.Close())
			list()
			n.open()
		},
	} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			old, later := net.NewPDS(), net.NewPDS()
			old.Join(plain)
			lister := newHostList(t, listedWith(old, 1))
			n := start(t, net, seed(lister.URL()))
			n.AwaitConnected(1)
			_, joined := later.Join(plain)
			listAgain(n, func() { lister.list(listedWith(old, 1), listedWith(later, 1)) })
			n.expecting().also(joined...)
		})
	}
}

func TestEachSeedHasAFirstPassOfItsOwn(t *testing.T) {
	net := network(t)
	one, two := net.NewPDS(), net.NewPDS()
	first, second := newHostList(t, listedWith(one, 0)), newHostList(t, api.Host{Hostname: two.Name(), Seq: new(int64(math.MaxInt64))})
	n := start(t, net, seed(first.URL()))
	n.AwaitConnected(1)
	n.reload(seed(first.URL()), seed(second.URL()))
	testclient.Eventually(t, "the host is dialled", func() bool { return len(two.Dials()) > 0 })
	require.Equal(t, strconv.FormatInt(math.MaxInt64, 10), two.Dials()[0])
}
