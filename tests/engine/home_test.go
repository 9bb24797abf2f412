package engine_test

import (
	"cmp"
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/home"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// homePage visits a node's page, each time as another client unless Test-Client names one.
type homePage struct{ *testclient.Client }

func (n *node) homePage() homePage {
	page := home.New(n.engine.Load(), n.public.Load())
	var visits atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		page.Serve(w, r, home.Visitor{Address: cmp.Or(r.Header.Get("Test-Client"), fmt.Sprint("visitor ", visits.Add(1)))})
	}))
	n.T.Cleanup(server.Close)
	return homePage{&testclient.Client{T: n.T, Base: server.URL}}
}

// says waits until the answer to a look-up has every part, and returns the page.
func (p homePage) says(typed string, parts ...string) (text string) {
	p.T.Helper()
	testclient.Eventually(p.T, fmt.Sprintf("the answer for %q has %q", typed, parts), func() bool {
		text = html.UnescapeString(p.Do("GET", "/?q="+url.QueryEscape(typed), "").Is(200).Body)
		for _, part := range parts {
			if !strings.Contains(text, part) {
				return false
			}
		}
		return true
	})
	return text
}

func (p homePage) crawl(hostname string) testclient.Response {
	return p.Do("POST", "/", "hostname="+url.QueryEscape(hostname))
}

func TestHomePageAnswersForHostsAndAccounts(t *testing.T) {
	dns := nameServer(t)
	n, a, out := relayOf(t, resolveHandles(dns), defaultTier("1000/0/100/0/2"))
	page, host := n.homePage(), a.Home()
	dns.SetHandle(a.Handle(), a.DID)
	page.says("", "An AT Protocol relay.", "Healthy", "/subscribe", "handle or DID")
	page.says(host.Name(), "Connected, and getting through", "1 of 2", " of 100<", "4 passed and 0 refused")
	for _, typed := range []string{string(a.DID), a.Handle(), "@" + a.Handle()} {
		page.says(typed, string(a.DID), "Getting through", host.Name())
	}
	page.says("@nobody.sim.test", "leads to no account")
	page.says("nobody.sim.test", "does not read it", "Did you mean the handle")
	page.says("not a name", "That is no hostname, handle or DID")
	page.says("did:plc:"+strings.Repeat("a", 24), "does not exist")

	unread, _ := n.net.NewPDS().Join(plain)
	page.says(string(unread.DID), "Held up at its PDS", "does not read it", unread.Home().Name())

	a.Publish(a.Forge(n.net.NewKey(plain), ""), a.Forge(n.net.NewKey(plain), ""))
	page.says(string(a.DID), "Refused", "is not signed by the key")
	page.says(host.Name(), "some of its events were refused", "2 times", string(a.DID))

	_, joined := host.Join(plain)
	out.also(joined...)
	third, _ := host.Join(plain)
	page.says(string(third.DID), "Kept out by its PDS's account limit", "keeps out 1 account.", "2 of 2", "account_limit", "bad_signature")

	n.Admin("PUT", "/takedowns", `{"did": %q}`, a.DID)
	require.NotContains(t, page.says(string(a.DID), "Taken down on this server"), a.Handle())
	n.Admin("PUT", "/pds/banned", `{"host": %q}`, host.Name())
	page.says(host.Name(), "Banned on this server")
}

func TestHomePageSaysThatAHostIsSlowed(t *testing.T) {
	n, a, _ := relayOf(t, defaultTier("1000/0/4/0"))
	a.Publish(a.Post("over the hourly budget"))
	n.homePage().says(string(a.DID), "Held up at its PDS", "read more slowly", "4 of 4")
}

func TestHomePageRequestsCrawlsAsTheRouteDoes(t *testing.T) {
	net := network(t)
	n := start(t, net, func(s *setup) { s.Sources.NewHostLimit = 1 })
	page, host, down := n.homePage(), net.NewPDS(), net.NewPDS()
	down.Refuse("", http.StatusBadGateway)
	page.crawl(down.Name()).Is(400, "does not answer as a PDS", "It answered HTTP 502.")
	page.crawl(net.NewRelay().Name()).Is(400, "cannot be crawled")
	for _, bad := range []string{"", "a b", host.Name() + "/path", strings.Repeat("a", 5000)} {
		page.crawl(bad).Is(400, "That is no hostname")
	}
	page.Do("PUT", "/", "").Is(405)

	next := page.crawl(host.Name()).Is(303).Header.Get("Location")
	page.Do("GET", "/"+next, "").Is(200, "The crawl was requested", host.Name())
	page.says(host.Name(), "Connected")
	page.crawl(net.NewPDS().Name()).Is(429, "Too many requests for now")

	// The route's allowance is the form's too. It refills, so the two are spent in turn.
	client, form := n.With("Test-Client", "192.0.2.1"), homePage{page.With("Test-Client", "192.0.2.1")}
	testclient.Eventually(t, "the form is refused", func() bool {
		for client.Do("POST", testclient.Sync("requestCrawl"), "{}").Status != 429 {
			continue
		}
		refused := form.crawl(host.Name())
		return refused.Status == 429 && strings.Contains(refused.Body, "Too many requests for now")
	})
}

func TestHomePageIsRateLimited(t *testing.T) {
	page := start(t, network(t)).homePage()
	client, served := page.With("Test-Client", "192.0.2.1"), 0
	for ; served < 5000 && client.Do("GET", "/", "").Status == 200; served++ {
		continue
	}
	require.GreaterOrEqual(t, served, 120)
	require.Less(t, served, 5000)
	page.Do("GET", "/", "").Is(200)
}

func TestHomePageNamesNoPrivateSource(t *testing.T) {
	net := network(t)
	host, upstream, other := net.NewPDS(), net.NewRelay(), net.NewPDS()
	a, _ := host.Join(plain)
	held, joined := host.Join(plain)
	n := start(t, net, guarded, pds(host), relay(upstream))
	n.AwaitConnected(2)
	n.AwaitRead(host)
	n.With("User-Agent", "a-consumer").Firehose("")
	upstream.Emit(append(joined, held.Claim(api.StatusTakenDown), a.Forge(net.NewKey(plain), ""))...)

	page := n.homePage()
	shown := page.says("") + page.says(string(held.DID), "Withheld by another relay") + page.says(string(a.DID), "not signed with")
	for _, private := range []string{host.Name(), upstream.Name(), net.PLC.Name(), "a-consumer", n.setup.dir} {
		require.NotContains(t, shown, private)
	}
	// A source reads as any other private name does.
	answer := func(h *simnet.Host) string {
		_, card, _ := strings.Cut(page.says(h.Name(), "not a public name"), "<article")
		return card + fmt.Sprint(page.crawl(h.Name()).Is(400, "not a public name").Status)
	}
	require.Equal(t, answer(other), answer(host))
	require.Equal(t, answer(other), answer(upstream))
}

func TestHomePageOfAMirrorAsksItsUpstream(t *testing.T) {
	origin, a, _ := relayOf(t)
	page := start(t, origin.net, mirror(origin.Base)).homePage()
	added, _ := origin.net.NewPDS().Join(plain)
	shown := page.says("", "An AT Protocol mirror.", "Healthy") +
		page.says(a.Home().Name(), "Connected, and getting through", "Reported by") +
		page.says(string(a.DID), "Active", "Last commit") +
		page.says(string(added.DID), "has nothing of it") +
		page.says(added.Home().Name(), "does not read it directly") +
		page.says("@"+a.Handle(), "does not look up handles")
	require.NotContains(t, shown, strings.TrimPrefix(origin.Base, "http://"))
	page.crawl(added.Home().Name()).Is(303)
	page.says(string(added.DID), "Active")

	// An upstream may answer with anything.
	junk := origin.net.NewRelay()
	junk.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		_, _ = w.Write(make([]byte, 1<<20))
		return true
	})
	start(t, origin.net, mirror(junk.URL())).homePage().says(string(a.DID), "cannot tell")
}

func TestHomePageOfAnIndex(t *testing.T) {
	n, a, _ := relayOf(t, indexing(api.Filter{Mode: api.ModeFull}))
	a.Publish(a.Post("kept"))
	n.homePage().says(string(a.DID), "relay and index", "/stream?cursor=0", "up to date, with 1 record<")
}

func TestHomePageOfAServerThatReadsARelay(t *testing.T) {
	net := network(t)
	upstream := net.NewRelay()
	n := start(t, net, relay(upstream))
	n.AwaitConnected(1)
	a, joined := net.NewPDS().Join(plain)
	upstream.Emit(joined...)
	page := n.homePage()
	require.NotContains(t, page.says(string(a.DID), "Getting through"), "does not read")
	page.says(a.Home().Name(), "does not read it directly", "by way of another relay")
	page.says(upstream.Name(), "does not read it directly")
}
