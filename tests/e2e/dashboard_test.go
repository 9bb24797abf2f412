package e2e_test

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/input"
	"github.com/go-rod/rod/lib/launcher"
	"github.com/go-rod/rod/lib/proto"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// browse opens a page in headless Chromium, and fails the test on any script error.
func browse(t *testing.T, url string) *rod.Page {
	port := process.FreePort()
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--window-size=1280,900",
		fmt.Sprint("--remote-debugging-port=", port),
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	// Not t.TempDir, which fails the test if one of Chromium's children is still writing.
	dir, err := os.MkdirTemp(binDir, "chromium-")
	require.NoError(t, err)
	p, err := process.Start(exec.Command(tool(t, "chromium"), append(args, "--user-data-dir="+dir)...), filepath.Join(dir, "log"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = p.Stop(testclient.Patience) })
	require.NoError(t, p.AwaitPort(port))

	fail := func(cause any) { require.FailNow(t, fmt.Sprint(cause)) }
	page := rod.New().ControlURL(launcher.MustResolveURL(process.Address(port))).NoDefaultDevice().WithPanic(fail).MustConnect().MustPage().Timeout(3 * time.Minute)
	var (
		mu         sync.Mutex
		exceptions []string
	)
	go page.EachEvent(
		func(*proto.PageJavascriptDialogOpening) {
			_ = proto.PageHandleJavaScriptDialog{Accept: true}.Call(page)
		},
		func(e *proto.RuntimeExceptionThrown) {
			mu.Lock()
			defer mu.Unlock()
			exceptions = append(exceptions, e.ExceptionDetails.Exception.Description)
		},
	)()
	t.Cleanup(func() {
		mu.Lock()
		defer mu.Unlock()
		require.Empty(t, exceptions)
	})
	return page.MustNavigate(url).MustWaitLoad()
}

const hostileMarkup = `<img src=x onerror=window.pwned=1><script>window.pwned=1</script>`

// dashboard is a page that fails its test if any text has become markup.
type dashboard struct {
	*rod.Page
	t *testing.T
}

func openDashboard(t *testing.T, url string) dashboard { return dashboard{browse(t, url), t} }

func (d dashboard) shows(selector, text string) {
	d.t.Helper()
	d.holds(selector+" shows "+text, `(selector, text) => document.querySelector(selector)?.innerText.includes(text) ?? false`, selector, text)
}

// holds waits for a function in the page to be true. It keeps no node, since a refresh may replace any.
func (d dashboard) holds(what, script string, args ...any) {
	d.t.Helper()
	testclient.Eventually(d.t, what, func() bool { return d.MustEval(script, args...).Bool() })
	require.False(d.t, d.MustEval(`() => Boolean(window.pwned || document.querySelector('img[src="x"]'))`).Bool())
}

func (d dashboard) click(selector, text string) { d.MustElementR(selector, "^"+text+"$").MustClick() }

// follow is click for a link that a refresh may replace.
func (d dashboard) follow(selector, text string) {
	d.t.Helper()
	d.holds(selector+" links to "+text, `(selector, text) => {
		const link = [...document.querySelectorAll(selector + ' a')].find((a) => a.innerText.includes(text))
		link?.click()
		return Boolean(link)
	}`, selector, text)
}

func (d dashboard) enter(selector, text string) {
	d.MustElement(selector).MustSelectAllText().MustInput(text).MustType(input.Enter)
}

func TestDashboard(t *testing.T) {
	const hostile = hostileMarkup
	sim := network(t)
	hosts, accounts, _ := populate(sim, 2, 1)
	good, evil, a := hosts[0], hosts[1], accounts[0]
	evil.EmitRaw(firehose.EncodeError("Oops", hostile))
	a.Publish(a.Forge(sim.NewKey(plain), ""))

	// These are banned before they are listed, so none is dialled.
	var many strings.Builder
	for i := range 6000 {
		fmt.Fprintf(&many, " ws://127.0.%d.%d:9", 1+i/250, 1+i%250)
	}
	s := newServer(t, caddyBinary(t))
	site := "\nhandle_path /some/where/* {\n" + basicAuth(t) + "\nhydrant_admin\n}" + process.OpenAdmin
	options := simulated(sim, pds(hosts...), "index {", "mode full", "}")
	require.NoError(t, s.Configure(site, options...))
	require.NoError(t, s.Start())
	s.Admin("PUT", "/pds/banned", `{"host": "127.0.*"}`)
	require.NoError(t, s.Configure(site, append(options, "pds"+many.String())...))
	require.NoError(t, s.Reload())
	s.With("User-Agent", hostile).Firehose("")
	require.Contains(t, s.Do("GET", "/admin/", "").Is(http.StatusOK).Header.Get("Content-Security-Policy"), "default-src 'none'; script-src 'self'")

	page := openDashboard(t, strings.Replace(s.URL(), "//", "//alice:secret@", 1)+"/some/where/")
	shows, click, enter := page.shows, page.click, page.enter
	openHost := func(h *simnet.Host) {
		enter("#host-search", h.Name())
		page.MustElementR("#host-table td button", h.Name()).MustFocus().MustType(input.Enter)
		shows("#host-title", h.Name())
	}
	shows("#rejections", "bad_signature")

	click("nav a", "Hosts")
	shows("#host-count", "1–50 of 6,002")
	click("#host-table th button", "Accounts")
	shows("#host-table tbody tr", "localhost")
	openHost(good)
	page.MustElement("#tier").MustSelect("trusted")
	click("button", "Assign")
	shows("#host-table tbody tr", "trusted")
	require.Equal(t, "trusted", s.Source(good).Tier)

	openHost(evil)
	shows("#host-facts", hostile)
	require.Contains(t, page.MustElement("#host-table").MustText(), hostile)
	click("#host-dialog button", "Ban")
	shows("#bans", evil.Name())
	require.Equal(t, api.HostBanned, s.Source(evil).Status)

	added := sim.NewPDS()
	enter("#add-source input", hostile+".example")
	shows("#toast", hostile+`.example" is not a server URL`)
	enter("#add-source input", added.Name())
	openHost(added)
	click("button", "Reset cursor")
	shows("#toast", "Reset the cursor")
	openHost(added)
	click("button", "Remove")
	shows("#host-table", "No host matches")

	click("nav a", "Consumers")
	shows("#consumer-table", hostile)
	click("nav a", "Index")
	shows("#filter", "full")

	click("nav a", "Accounts")
	enter("#lookup input", string(a.DID))
	shows("#answer", "not signed with the key in its DID document")
	click("button", "Take down")
	shows("#takedowns", string(a.DID))
	shows("#answer", "the operator of this server")

	click("nav a", "Overview")
	click("button", "Pause firehose")
	shows("#alerts", "The firehose is paused")
	require.False(t, s.Stats().Ingestion.Firehose)
}

func TestDashboardRemembers(t *testing.T) {
	sim := network(t)
	hosts, accounts, events := populate(sim, 1, 2)
	accounts[0].Publish(accounts[0].Forge(sim.NewKey(plain), ""))
	s := run(t, simulated(sim, pds(hosts...)))
	s.AwaitRejected("bad_signature", 1)
	awaitHistory := func(what string, done func([]api.Point) bool) {
		testclient.Eventually(t, what, func() bool { return done(testclient.Get[api.History](s.Client, "/admin/history").Points) })
	}
	awaitHistory("the events are in the history", func(points []api.Point) bool {
		var received, timed int64
		for _, p := range points {
			received, timed = received+p.Received, timed+p.Latency.Events
		}
		// A point is in the file by the time that the next is served.
		return received == int64(len(events))+1 && timed == int64(len(events)) && len(points) > 1 && points[len(points)-1].Received == 0
	})
	control := &testclient.Client{T: t, Base: s.ControlURL()}
	control.Do("GET", "/metrics", "").Is(http.StatusOK,
		fmt.Sprintf("caddy_hydrant_event_latency_seconds_bucket{le=\"120\"} %d\n", len(events)),
		fmt.Sprintf("caddy_hydrant_event_latency_seconds_count %d\n", len(events)),
		`caddy_hydrant_source_lag_seconds_bucket{kind="pds",le="1"}`, `caddy_hydrant_source_lag_seconds_count{kind="relay"} 0`,
		"caddy_hydrant_log_window_seconds ")
	s.crash()
	awaitHistory("the crash is a gap", func(points []api.Point) bool {
		return slices.ContainsFunc(points, func(p api.Point) bool { return p.AfterGap })
	})

	page := openDashboard(t, s.URL()+"/admin/")
	page.shows("#summary", fmt.Sprint(len(events), " events"))
	page.holds("the downtime is listed", `() => /a restart at|, until/.test(document.getElementById('summary').innerText)`)
	page.shows("#chart-rejected", "bad_signature")
	page.shows("#totals", "Replay window")
	page.holds("the line breaks at a shaded gap", `() => document.querySelectorAll('#chart-in .gap').length >= 1 &&
		document.querySelector('#chart-in path').getAttribute('d').match(/M/g).length >= 2`)
	page.holds("latency is drawn", `() => document.querySelector('#chart-latency path').getAttribute('d').startsWith('M')`)

	page.click(".range button", "24 h")
	page.shows(`.range [aria-pressed="true"]`, "24 h")
	page.shows("#summary", "bad_signature")
	page.click(".range button", "Earlier")
	page.shows("#summary", "no record of this range")
	page.click(".range button", "Later")
	page.shows("#summary", "bad_signature")
	page.MustReload().MustWaitLoad()
	page.shows(`.range [aria-pressed="true"]`, "24 h")
}

func TestDashboardShowsAccountsChannelsAndRecords(t *testing.T) {
	const notes = "com.example.note"
	sim := network(t)
	hosts, accounts, _ := populate(sim, 1, 3)
	upstream, writer, gapped, withheld := sim.NewRelay(), accounts[0], accounts[1], accounts[2]
	var writes []simnet.Write
	for i := range 11 {
		writes = append(writes, simnet.Put(fmt.Sprintf("%s/%02d", notes, i), fmt.Sprint(hostileMarkup, i)))
	}
	writer.Rename(hostileMarkup)
	writer.Publish(writer.Identity(), writer.Commit(writes...))
	gapped.Post("never published")
	gapped.Publish(gapped.Post("after a gap"))
	hook := sim.NewPDS()
	hook.Refuse("", http.StatusBadGateway)

	s := newServer(t, caddyBinary(t))
	site := "\nhandle_path /tap/* {\n" + basicAuth(t) + "\nhydrant_tap search\n}" + process.OpenAdmin
	require.NoError(t, s.Configure(site, simulated(sim, "gap_wait 0", pds(hosts...), "index {", "mode full", "backlinks", "webhook "+hook.URL(), "}")...))
	require.NoError(t, s.Start())
	s.AwaitIndexed(accounts...)
	s.Admin("POST", "/firehose/sources", `{"url": %q, "cursor": 0}`, upstream.URL())
	upstream.Emit(withheld.Claim("takendown"))
	s.AwaitRead(upstream)

	page := openDashboard(t, s.URL()+"/admin/#accounts")
	page.enter("#lookup input", string(gapped.DID))
	page.shows("#answer", "1, the last between")
	page.enter("#lookup input", string(withheld.DID))
	page.shows("#answer", upstream.Name()+" (takendown)")
	page.enter("#lookup input", hostileMarkup)
	page.shows("#answer", "That is not a DID")
	page.enter("#lookup input", string(writer.DID))
	page.shows("#answer", "It is getting through")
	require.NotContains(t, page.MustElement("#answer").MustText(), "Claimed handle", "what is no handle is not kept")

	page.follow("#answer", "records")
	page.follow("#browser", notes)
	page.shows("#browser", hostileMarkup+"10")
	page.follow("#browser", "Next page")
	page.shows("#browser", hostileMarkup+"0")
	page.follow("#trail", "All collections")
	page.shows("#browser", notes+"\t11\t1")
	page.follow("#browser", notes)
	page.follow("#browser", string(writer.DID))
	page.shows("#browser", hostileMarkup+"10")
	page.enter("#browse input", fmt.Sprintf("at://%s/%s/05", writer.DID, notes))
	page.shows("#browser article", hostileMarkup+"5")
	page.enter("#browse input", "<img src=x onerror=window.pwned=1>")
	page.shows("#browser", `must be an NSID, such as app.bsky.feed.post, not "<img src=x`)
	page.enter("#browse input", "at://"+string(withheld.DID))
	page.shows("#browser", "takendown")
	page.shows("#backfill", "repositories a second")
	page.shows("#index-totals", "Backlinks")
	// So few records have their links at once, so the view is drawn with the figures of a build.
	page.holds("a build of backlinks shows its progress", `async () => {
		const stats = await (await fetch('stats')).json()
		stats.index.backlinks = { links: 5, building: true, records_done: 1500, records_total: 6000 }
		await (await import('/admin/assets/index.js')).render(stats)
		return document.getElementById('backfill').innerText.includes('1,500 of 6,000 records')
	}`)

	page.click("nav a", "Consumers")
	page.shows("#channel-table", "search")
	page.shows("#channel-table", "nobody is connected")
	page.shows("#channel-table", "failures in a row")
}

func TestDashboardWarnsOfAnUncoveredShard(t *testing.T) {
	broker := newNATS(t)
	require.NoError(t, broker.Start(largePayload))
	s := run(t, simulated(network(t), "shard 0/2", "publish nats "+broker.URL()+" {", "control STATE", "}"))

	page := openDashboard(t, s.URL()+"/admin/")
	page.shows("#node-table", "(this one)\tingest\t0/2\t0")
	page.shows("#alerts", "No live node covers shard 1/2")
}
