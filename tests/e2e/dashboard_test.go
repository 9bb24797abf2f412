package e2e_test

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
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

func TestDashboard(t *testing.T) {
	const hostile = `<img src=x onerror=window.pwned=1><script>window.pwned=1</script>`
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

	page := browse(t, strings.Replace(s.URL(), "//", "//alice:secret@", 1)+"/some/where/")
	shows := func(selector, text string) {
		t.Helper()
		testclient.Eventually(t, selector+" shows "+text, func() bool { return strings.Contains(page.MustElement(selector).MustText(), text) })
	}
	click := func(selector, text string) { page.MustElementR(selector, "^"+text+"$").MustClick() }
	enter := func(selector, text string) {
		page.MustElement(selector).MustSelectAllText().MustInput(text).MustType(input.Enter)
	}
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
	enter("#add-source input", "not a url")
	shows("#toast", "is not a server URL")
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

	click("nav a", "Overview")
	click("button", "Pause firehose")
	shows("#alerts", "The firehose is paused")
	require.False(t, s.Stats().Ingestion.Firehose)
	require.False(t, page.MustEval(`() => Boolean(window.pwned || document.querySelector('img[src="x"]'))`).Bool())
}
