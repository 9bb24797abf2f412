package e2e_test

import (
	"flag"
	"fmt"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/input"
	"github.com/go-rod/rod/lib/proto"
	"github.com/gorilla/websocket"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simdns"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

var homeShots = flag.String("home.shots", "", "a directory for screenshots of the home page")

const homeSite = "\nhydrant {\nhome_page\n}\n"

// exampleSite is the site of Caddyfile.example, which names no host, with the tests' login.
func exampleSite(t *testing.T) string {
	_, site, _ := strings.Cut(string(fixture.Read(t, fixture.Path("Caddyfile.example"))), "\nrelay.example.com {")
	return regexp.MustCompile(`(?s)basic_auth \{.*?\n\t\t\}`).ReplaceAllLiteralString(strings.TrimSuffix(site, "}\n"), basicAuth(t))
}

func TestHomePageTakesNoOtherRoute(t *testing.T) {
	s := newServer(t, caddyBinary(t))
	options := simulated(network(t), "index")
	require.NoError(t, s.Configure(exampleSite(t), options...))
	require.NoError(t, s.Start())
	serve := func(site string) {
		require.NoError(t, s.Configure(site, options...))
		require.NoError(t, s.Reload())
	}
	s.Do("GET", "/", "").Is(200, "An AT Protocol relay and index")
	require.Equal(t, "/admin/", s.Do("GET", "/admin", "").Is(302).Header.Get("Location"))
	s.Do("GET", "/admin/", "").Is(401)
	s.Do("GET", "/xrpc/_health", "").Is(200, "ok")
	s.Do("GET", "/nothing", "").Is(404)
	for _, method := range []string{"app.bsky.feed.getTimeline", "com.atproto.sync.getBlob", ""} {
		require.Equal(t, "*", s.Do("POST", "/xrpc/"+method, "").Is(501, `"MethodNotImplemented"`).Header.Get("Access-Control-Allow-Origin"))
	}

	serve(homeSite + "respond /xrpc/my.app.later mine\nrespond /xrpc/my.app.empty 200\nhandle /xrpc/my.app.earlier {\nrespond mine\n}")
	s.Do("GET", "/xrpc/my.app.later", "").Is(200, "mine")
	s.Do("GET", "/xrpc/my.app.earlier", "").Is(200, "mine")
	require.Empty(t, s.Do("GET", "/xrpc/my.app.empty", "").Is(200).Body)
	s.Do("GET", "/xrpc/my.app.other", "").Is(501)

	serve(homeSite + "hydrant_tap {\nallow_unauthenticated\n}")
	s.Do("GET", "/stats/repo-count", "").Is(200, "repo_count")
	s.Do("GET", "/", "").Is(200, "An AT Protocol")

	serve("\nhandle_path /some/where/* {" + homeSite + "}")
	s.Do("GET", "/some/where/", "").Is(200, strings.Replace(s.URL(), "http", "ws", 1)+"/some/where/subscribe")

	serve("\nhydrant")
	for _, path := range []string{"/", "/xrpc/my.app.other"} {
		require.Empty(t, s.Do("GET", path, "").Is(200).Body)
	}
}

// checkLooks requires that the page fits in each form, and takes its pictures if they are wanted.
func checkLooks(t *testing.T, page *rod.Page, name string) {
	t.Helper()
	backgrounds := map[string]bool{}
	for _, look := range []struct {
		name, scheme string
		width        int
	}{{"narrow", "light", 360}, {"dark", "dark", 1100}, {"light", "light", 1100}} {
		require.NoError(t, proto.EmulationSetEmulatedMedia{Features: []*proto.EmulationMediaFeature{{Name: "prefers-color-scheme", Value: look.scheme}}}.Call(page))
		page.MustSetViewport(look.width, 800, 1, false)
		require.LessOrEqual(t, page.MustEval(`() => document.documentElement.scrollWidth`).Int(), look.width, "%s, %s", name, look.name)
		backgrounds[page.MustEval(`() => getComputedStyle(document.body).backgroundColor`).Str()] = true
		if *homeShots != "" {
			page.MustScreenshotFullPage(filepath.Join(*homeShots, "home-"+name+"-"+look.name+".png"))
		}
	}
	require.Len(t, backgrounds, 2, "the style applies, in both schemes")
}

func TestHomePage(t *testing.T) {
	const hostile = `"'><img src=x onerror=window.pwned=1><script>window.pwned=1</script>`
	sim, dns := network(t), simdns.Start()
	t.Cleanup(dns.Close)
	hosts, accounts, _ := populate(sim, 2, 4)
	evil, alice, forger, odd := hosts[1], accounts[0], accounts[1], accounts[4]
	dns.SetHandle(alice.Handle(), alice.DID)
	dns.SetTXT(simdns.TXTName("evil.sim.test"), "did="+hostile)
	forger.Publish(forger.Forge(sim.NewKey(plain), ""))
	forger.Publish(forger.Forge(sim.NewKey(plain), syntax.NewTIDFromTime(time.Now().Add(time.Hour), 0)))
	odd.Rename(hostile)
	odd.Publish(odd.SetStatus(hostile[:40]))

	s := newServer(t, caddyBinary(t))
	require.NoError(t, s.Configure(strings.TrimSuffix(process.OpenAdmin, "hydrant")+homeSite, simulated(sim, pds(hosts...), "resolve_handles "+dns.Address(),
		"rate_tier small 50/0/3600/86400/5", "tier_rule * small", "index {", "mode full", "}")...))
	require.NoError(t, s.Start())
	s.AwaitRead(hosts...)
	// From now on it answers each dial with an error.
	evil.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		if conn, err := new(websocket.Upgrader).Upgrade(w, r, nil); err == nil {
			_ = conn.WriteMessage(websocket.BinaryMessage, firehose.EncodeError("Oops", hostile))
			_ = conn.Close()
		}
		return true
	})
	evil.Disconnect()

	// The policy lets no script of the page's run, so all that follows works without any.
	policy := s.Do("GET", "/", "").Is(200).Header.Get("Content-Security-Policy")
	require.True(t, strings.HasPrefix(policy, "default-src 'none';") && !strings.Contains(policy, "script-src"), policy)
	page := browse(t, s.URL())
	text := func(selector string) string { return page.MustElement(selector).MustText() }
	navigate := func(act func()) {
		loaded := page.WaitNavigation(proto.PageLifecycleEventNameLoad)
		act()
		loaded()
		require.False(t, page.MustEval(`() => Boolean(window.pwned || document.querySelector('script, img[src="x"]'))`).Bool())
	}
	enter := func(selector, typed string) {
		navigate(func() { page.MustElement(selector).MustSelectAllText().MustInput(typed).MustType(input.Enter) })
	}
	// shows reloads until the answer has every part, no faster than a client may.
	shows := func(parts ...string) {
		t.Helper()
		testclient.Eventually(t, fmt.Sprintf("the page shows %q", parts), func() bool {
			shown := text("main")
			if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(shown, part) }) {
				return true
			}
			time.Sleep(time.Second / 2)
			navigate(func() { require.NoError(t, proto.PageReload{}.Call(page)) })
			return false
		})
	}
	require.Contains(t, text("#about"), "An AT Protocol relay and index.")
	checkLooks(t, page, "front")
	for _, url := range page.MustElements("#streams .url") {
		conn, err := s.Dial(strings.TrimPrefix(url.MustText(), strings.Replace(s.URL(), "http", "ws", 1)))
		require.NoError(t, err)
		require.NoError(t, conn.Close())
	}
	require.Len(t, page.MustElements("#streams .url"), 4)

	enter("#q", "@"+alice.Handle())
	shows(string(alice.DID), "Getting through", "some of its events were refused", "4 of 5", "Set the PDS's clock")
	checkLooks(t, page, "account")
	navigate(func() { page.MustElement(".rejections a").MustClick() })
	require.Contains(t, text("article"), string(forger.DID))
	require.Equal(t, "A commit was dated in the future", text(".verdict strong"))

	enter("#q", evil.Name())
	shows("it answered with an error", hostile[2:])
	checkLooks(t, page, "hostile")
	enter("#q", string(odd.DID))
	shows("Inactive", hostile[:40])
	enter("#q", "@evil.sim.test")
	shows("leads to no account")
	for _, typed := range []string{hostile, "@" + hostile + ".test", "https://" + hostile + ".test"} {
		enter("#q", typed)
		shows("That is no hostname, handle or DID")
		require.Equal(t, typed, page.MustElement("#q").MustProperty("value").Str())
		enter("#hostname", typed)
		require.Equal(t, "That is no hostname", text(".verdict strong"))
		require.Equal(t, typed, page.MustElement("#hostname").MustProperty("value").Str())
	}

	first, second := sim.NewPDS(), sim.NewPDS()
	enter("#hostname", first.Name())
	shows("The crawl was requested", first.Name(), "Connected")
	newcomer, _ := second.Join(plain)
	enter("#q", string(newcomer.DID))
	shows("This server does not read it")
	checkLooks(t, page, "unread")
	navigate(func() { page.MustElement("article button").MustClick() })
	shows(second.Name(), "Connected, and getting through")
}
