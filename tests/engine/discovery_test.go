package engine_test

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func (n *node) requestCrawl(hostname string) testclient.Response {
	return n.Do("POST", testclient.Sync("requestCrawl"), fmt.Sprintf(`{"hostname": %q}`, hostname))
}

func (n *node) awaitSources(count int) {
	n.T.Helper()
	testclient.Eventually(n.T, fmt.Sprint("there are ", count, " sources"), func() bool { return n.Stats().Sources.Total == int64(count) })
}

func TestRequestCrawl(t *testing.T) {
	net := network(t)
	host, second, banned, dead := net.NewPDS(), net.NewPDS(), net.NewPDS(), net.NewPDS()
	dead.Refuse("", http.StatusNotFound)
	_, joined := host.Join(plain)
	n := start(t, net, func(s *setup) { s.Sources.NewHostLimit = 1 })
	n.Admin("PUT", "/pds/banned", `{"host": %q}`, banned.Name())

	n.requestCrawl("not a host").Is(400, "hostname")
	n.requestCrawl(net.NewRelay().Name()).Is(400, "is a relay")
	n.requestCrawl(dead.Name()).Is(400, "HostNotFound")
	n.requestCrawl(banned.Name()).Is(400, "HostBanned")
	n.awaitSources(0)

	n.requestCrawl(host.Name()).Is(200)
	n.expecting().also(joined...)
	n.restart()
	require.True(t, n.Source(host).Persisted)
	n.requestCrawl(second.Name()).Is(429, "1 new hosts a day")
	n.requestCrawl(host.Name()).Is(200)
	n.reload(func(s *setup) { s.Sources.NewHostLimit = 0 })
	n.requestCrawl(second.Name()).Is(403)
}

func TestRequestCrawlWakesAHost(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	_, joined := host.Join(plain)
	host.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		w.Header().Set("Retry-After", "3000")
		w.WriteHeader(http.StatusServiceUnavailable)
		return true
	})
	n := start(t, net, pds(host))
	require.Greater(t, *n.awaitFailure(host, "http").RetryInSecs, int64(2000))
	host.Intercept(nil)
	n.requestCrawl(host.Name()).Is(200)
	n.expecting().also(joined...)
}

func TestLearnedAddressesAreGuarded(t *testing.T) {
	net := network(t)
	named, private, lister := net.NewPDS(), net.NewPDS(), net.NewRelay()
	var reached atomic.Int64
	private.Intercept(func(http.ResponseWriter, *http.Request) bool { reached.Add(1); return false })
	n := start(t, net, pds(named), seed(lister.URL()), relay(lister), guarded, indexing(api.Filter{Mode: api.ModeFull}))
	n.AwaitConnected(2)

	n.requestCrawl(private.Name()).Is(400, "public host")
	n.requestCrawl("https://"+private.Name()).Is(400, "public host")
	named.Join(simnet.Style{Web: true})
	n.AwaitRejected("did_not_found", 4)
	a, joined := private.Join(plain)
	lister.Emit(joined...)
	n.awaitRejection(a, "refused_address")
	require.Zero(t, reached.Load())
	n.awaitSources(2)
}

func TestSeeding(t *testing.T) {
	net := network(t)
	var hosts []*simnet.Host
	for range 120 {
		hosts = append(hosts, net.NewPDS())
	}
	a, _ := hosts[0].Join(plain)
	lister := net.NewRelay()
	lister.Refuse("cursor=at%2B100", http.StatusInternalServerError)
	n := start(t, net, seed(lister.URL()))
	n.awaitSources(100)
	testclient.Eventually(t, "the failure is logged", func() bool { return n.logs.FilterMessageSnippet("seeding stopped early").Len() > 0 })
	n.expecting().passes(hosts[0], a.Post("only what follows the listed seq"))

	n.stop()
	var fromTop atomic.Int64
	lister.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if !r.URL.Query().Has("cursor") {
			fromTop.Add(1)
		}
		return false
	})
	n.open()
	n.AwaitConnected(120)
	require.Zero(t, fromTop.Load(), "a restart resumes")

	n.Admin("DELETE", "/firehose/sources", `{"url": %q}`, hosts[1].URL())
	n.Admin("DELETE", "/firehose/sources", `{"url": %q}`, hosts[2].URL())
	n.Admin("PUT", "/pds/banned", `{"host": %q}`, hosts[2].Name())
	n.options = append(n.options, func(s *setup) { s.timing.Repeat = 300 * time.Millisecond })
	n.restart()
	testclient.Eventually(t, "the pass repeats", func() bool { return fromTop.Load() > 2 })
	n.awaitSources(119)
}

func TestSeedTakesEveryStatusButBanned(t *testing.T) {
	net := network(t)
	var listed api.HostPage
	var hosts []*simnet.Host
	for _, status := range []api.HostStatus{"idle", "offline", "throttled", "new-status", "", "banned"} {
		hosts = append(hosts, net.NewPDS())
		listed.Hosts = append(listed.Hosts, api.Host{Hostname: hosts[len(hosts)-1].Name(), Status: status, Seq: new(int64(-1))})
	}
	listed.Hosts, listed.Cursor = append(listed.Hosts, api.Host{Hostname: "<script>"}), "always the same"
	var pages atomic.Int64
	lister := simnet.Serve(func(w http.ResponseWriter, _ *http.Request) { pages.Add(1); simnet.Reply(w, 200, listed) })
	defer lister.Close()
	n := start(t, net, seed(lister.URL()))
	n.AwaitConnected(5)
	testclient.Eventually(t, "the pass ends", func() bool { return n.logs.FilterMessage("seeded hosts").Len() == 1 })
	require.Equal(t, int64(2), pages.Load(), "a repeated cursor ends the listing")
	require.Equal(t, []string{""}, hosts[0].Dials(), "with no seq it starts live")

	n.restart()
	n.AwaitConnected(5)
	n.stop()
	_, joined := hosts[0].Join(plain)
	n.open()
	n.expecting().also(joined...)
}

func TestOneRelaySeedsAnother(t *testing.T) {
	first, a, _ := relayOf(t)
	first.AwaitRead(a.Home())
	second := start(t, first.net, seed(first.Base))
	second.AwaitConnected(1)
	second.expecting().passes(a.Home(), a.Post("hello"))
}
