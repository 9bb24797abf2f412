// Package engine_test runs whole engines against a simulated network, with real
// files and sockets but without Caddy, and with short waits.
package engine_test

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/caddy-hydrant/caddy-hydrant/crawler"
	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/admin"
	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/xrpc"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

var plain simnet.Style

// network starts a parallel test's network.
func network(t *testing.T) *simnet.Network {
	t.Parallel()
	return serialNetwork(t)
}

func serialNetwork(t testing.TB) *simnet.Network {
	net := simnet.New(1)
	t.Cleanup(net.Close)
	return net
}

// setup is what a node starts with.
type setup struct {
	engine.Options
	timing timing.Timing
	dir    string
}

type option func(*setup)

func address(url string) endpoint.Endpoint {
	e, err := endpoint.Parse(url)
	if err != nil {
		panic(err)
	}
	return e
}

func sources(kind ingest.Kind, hosts []*simnet.Host) option {
	return func(s *setup) {
		for _, h := range hosts {
			s.Sources.Named = append(s.Sources.Named, ingest.Named{Endpoint: address(h.URL()), Kind: kind})
		}
	}
}

func pds(hosts ...*simnet.Host) option   { return sources(ingest.PDS, hosts) }
func relay(hosts ...*simnet.Host) option { return sources(ingest.Relay, hosts) }

func mirror(url string) option {
	return func(s *setup) {
		s.Sources.IsMirror, s.Sources.Named = true, []ingest.Named{{Endpoint: address(url), Kind: ingest.Mirror}}
	}
}

func seed(url string) option {
	return func(s *setup) { s.Sources.Seeds = append(s.Sources.Seeds, address(url)) }
}

// defaultTier replaces the default tier, given as BASE/MUL/HOUR/DAY[/ACCOUNTS].
func defaultTier(spec string) option {
	return func(s *setup) {
		tier, err := tiers.Parse(spec)
		if err == nil {
			s.Sources.Tiers, err = tiers.NewPolicy(map[string]tiers.Tier{tiers.Default: tier}, nil)
		}
		if err != nil {
			panic(err)
		}
	}
}

func indexing(filter api.Filter, crawl ...string) option {
	return func(s *setup) {
		compiled, err := index.NewFilter(filter, s.Shard)
		s.Index = &engine.IndexOptions{Filter: compiled}
		for _, spec := range crawl {
			source, parseErr := crawler.ParseLister(spec)
			s.Index.Crawl, err = append(s.Index.Crawl, source), errors.Join(err, parseErr)
		}
		if err != nil {
			panic(err)
		}
	}
}

func realTiming(s *setup) { s.timing = timing.Default() }
func guarded(s *setup)    { s.AllowPrivate = false }

// node is an engine behind a server whose address outlives restarts.
type node struct {
	*testclient.Client
	net     *simnet.Network
	setup   *setup
	options []option
	logs    *observer.ObservedLogs
	logger  *zap.Logger
	engine  atomic.Pointer[engine.Engine]
	public  atomic.Pointer[xrpc.Handler]
	notices sync.Map
}

func start(t testing.TB, net *simnet.Network, options ...option) *node {
	t.Helper()
	core, logs := observer.New(zap.InfoLevel)
	n := &node{net: net, options: options, logs: logs, logger: zap.New(core), setup: &setup{dir: t.TempDir()}}
	server := httptest.NewServer(http.HandlerFunc(n.serve))
	n.Client = &testclient.Client{T: t, Base: strings.Replace(server.URL, "127.0.0.1", "localhost", 1)}
	n.open()
	t.Cleanup(func() {
		n.stop()
		server.Close()
		require.Empty(t, logs.FilterMessageSnippet("panic").All())
	})
	return n
}

func (n *node) serve(w http.ResponseWriter, r *http.Request) {
	if rest, ok := strings.CutPrefix(r.URL.Path, "/admin"); ok {
		r.URL.Path = rest
		admin.Serve(n.engine.Load(), w, r, "tester")
	} else if !n.public.Load().Serve(w, r, cmp.Or(r.Header.Get("Test-Client"), "127.0.0.1")) {
		http.NotFound(w, r)
	}
}

func (n *node) build() *setup {
	s := &setup{dir: n.setup.dir, timing: timing.Timing{
		Ping: 100 * time.Millisecond, Silence: 20 * time.Second, Retry: 20 * time.Millisecond, Hold: time.Minute,
		Refresh: 50 * time.Millisecond, Request: 10 * time.Second, Checkpoint: 200 * time.Millisecond,
		Tick: 40 * time.Millisecond, Stall: 20 * time.Second, CatchUp: 10 * time.Second, Repeat: time.Hour,
	}}
	s.PLC, s.AllowPrivate, s.Log = []endpoint.Endpoint{address(n.net.PLC.URL())}, true, n.logger
	s.GapWait = 2 * time.Minute
	s.Sources.NewHostLimit, s.Sources.Rewind = 50, 300_000
	s.Notify = func(notice api.Notice) { n.notices.Store(notice.Name, notice) }
	defaultTier("1000000/0/0/0")(s)
	for _, o := range n.options {
		o(s)
	}
	return s
}

func (n *node) open() {
	n.T.Helper()
	n.setup = n.build()
	e, err := engine.Open(n.setup.dir, n.setup.timing, &n.setup.Options)
	require.NoError(n.T, err)
	n.engine.Store(e)
	n.public.Store(xrpc.New(e))
}

func (n *node) stop() { require.NoError(n.T, n.engine.Load().Close()) }

func (n *node) restart() {
	n.stop()
	n.open()
}

// reload replaces the options, as Caddy does: the new ones start, then the old ones stop.
func (n *node) reload(options ...option) {
	old := n.setup
	n.options = options
	n.setup = n.build()
	require.NoError(n.T, n.engine.Load().Attach(&n.setup.Options))
	n.engine.Load().Detach(&old.Options)
}

func (n *node) awaitNotice(name string) {
	n.T.Helper()
	testclient.Eventually(n.T, name, func() bool { _, ok := n.notices.Load(name); return ok })
}

func (n *node) awaitSource(h *simnet.Host, what string, done func(api.Source) bool) (s api.Source) {
	n.T.Helper()
	testclient.Eventually(n.T, "the source "+what, func() bool { s = n.Source(h); return done(s) })
	return s
}

func (n *node) awaitFailure(h *simnet.Host, kind string) api.Source {
	n.T.Helper()
	return n.awaitSource(h, "fails with "+kind, func(s api.Source) bool { return s.LastFailure != nil && s.LastFailure.Kind == kind })
}

// relayOf starts a relay of one PDS on which one account has joined, with a feed from the start.
func relayOf(t *testing.T, options ...option) (*node, *simnet.Account, *expecting) {
	t.Helper()
	net := network(t)
	host := net.NewPDS()
	a, joined := host.Join(plain)
	n := start(t, net, append(options, pds(host))...)
	out := n.expecting()
	out.also(joined...)
	return n, a, out
}

// expecting is a firehose from the start, with all that it should have carried.
type expecting struct {
	*testclient.Feed
	want []simnet.Event
}

func (n *node) expecting() *expecting { return &expecting{Feed: n.Firehose("cursor=0")} }

// also requires that these events, and no others, have come out since the last call.
func (e *expecting) also(events ...simnet.Event) {
	e.T.Helper()
	e.want = append(e.want, events...)
	e.Expect(e.want)
}

// passes emits events on a host, and requires that they come out.
func (e *expecting) passes(h *simnet.Host, events ...simnet.Event) {
	e.T.Helper()
	h.Emit(events...)
	e.also(events...)
}

// story lists an account's events on a firehose, once there are n, in a short form.
func story(feed *testclient.Feed, a *simnet.Account, n int) (told []string) {
	feed.T.Helper()
	testclient.Eventually(feed.T, fmt.Sprint("the account has ", n, " events"), func() bool {
		told = nil
		for _, f := range feed.Frames(0) {
			if f.DID == a.DID && f.Kind == firehose.Account {
				told = append(told, api.StatusName(f.Active, f.Status))
			} else if f.DID == a.DID {
				told = append(told, "#"+f.Kind.String())
			}
		}
		return len(told) >= n
	})
	return told
}

func posts(a *simnet.Account, n int) (events []simnet.Event) {
	for i := range n {
		events = append(events, a.Post(fmt.Sprint("post ", i)))
	}
	return events
}
