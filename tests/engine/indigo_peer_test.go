package engine_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/peers"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// Every host that the peer could dial here is on loopback. The .test names are
// only compared as text, or refused before any dial.
func TestAdminRoutesAnswerAsIndigoDoes(t *testing.T) {
	net := network(t)
	host, other, dead := net.NewPDS(), net.NewPDS(), net.NewPDS()
	dead.Refuse("", http.StatusNotFound)
	a, _ := host.Join(simnet.Style{NoHandle: true})
	stranger := net.NewAccount(host, simnet.Style{NoHandle: true})

	n := start(t, net, pds(host, other))
	port := process.FreePort()
	peer, err := peers.Relay{Dir: t.TempDir(), Port: port, PLC: net.PLC, Hosts: []*simnet.Host{host, other}, Accounts: []*simnet.Account{a}}.Start()
	require.NoError(t, err)
	t.Cleanup(peer.Kill)
	theirs := &testclient.Client{T: t, Base: "http://" + process.Address(port)}
	asGoat := func(c *testclient.Client) *testclient.Client {
		credentials := base64.StdEncoding.EncodeToString([]byte("admin:" + peers.RelayPassword))
		return c.With("Authorization", "Basic "+credentials).With("Content-Type", "application/json")
	}
	// The alert fields are newer than the peer.
	p := peers.Pair{Theirs: asGoat(theirs), Ours: asGoat(n.Client), Extra: []string{"AccountLimitAlertsSilenced", "AccountLimitAlertState"}}
	awaitConnections := func(count int) {
		t.Helper()
		for _, c := range []*testclient.Client{p.Theirs, p.Ours} {
			testclient.Eventually(t, fmt.Sprint(c.Base, " has ", count, " connections"), func() bool {
				return len(testclient.Get[[]string](c, "/admin/subs/getUpstreamConns")) == count
			})
		}
	}
	post := func(status int, path, body string, args ...any) {
		t.Helper()
		p.Same(status, "POST", "/admin"+path, fmt.Sprintf(body, args...))
	}
	awaitConnections(2)
	n.AwaitRead(host)

	p.Same(200, "GET", "/admin/subs/getUpstreamConns", "")
	p.Same(200, "GET", "/admin/pds/list", "")
	p.Equal("/admin/consumers/list")
	for _, c := range []*testclient.Client{p.Theirs, p.Ours} {
		c.Firehose("")
		testclient.Eventually(t, "the consumer is listed", func() bool { return len(testclient.Get[[]struct{}](c, "/admin/consumers/list")) == 1 })
	}
	p.Same(200, "GET", "/admin/consumers/list", "")

	p.Equal("/admin/subs/getEnabled")
	post(200, "/subs/setEnabled?enabled=false", "")
	post(400, "/subs/setEnabled?enabled=maybe", "")
	post(400, "/subs/setEnabled", "")
	p.Equal("/admin/subs/getEnabled")
	p.Same(403, "POST", testclient.Sync("requestCrawl"), fmt.Sprintf(`{"hostname": %q}`, dead.Name()))
	p.Equal("/admin/subs/perDayLimit")
	post(200, "/subs/setPerDayLimit?limit=7", "")
	post(400, "/subs/setPerDayLimit?limit=many", "")
	p.Equal("/admin/subs/perDayLimit")

	p.Equal("/admin/subs/listDomainBans")
	post(200, "/subs/banDomain", `{"domain": "a.test"}`)
	post(200, "/subs/banDomain", `{"Domain": "b.test"}`)
	post(400, "/subs/banDomain", `{"domain": 5}`)
	p.Equal("/admin/subs/listDomainBans")
	post(200, "/subs/unbanDomain", `{"Domain": "a.test"}`)
	post(200, "/subs/unbanDomain", `{"domain": "never.test"}`)
	post(400, "/subs/unbanDomain", `{`)
	p.Equal("/admin/subs/listDomainBans")

	for _, path := range []string{"/repo/takeDown", "/repo/reverseTakedown"} {
		post(200, path, `{"did": %q}`, a.DID)
		p.Equal("/admin/repo/takedowns?cursor=&size=500")
		p.Equal("/admin/repo/takedowns?cursor=0")
		post(404, path, `{"did": %q}`, stranger.DID)
		post(500, path, `{"did": "alice"}`)
		post(400, path, `{"did": 5}`)
		post(400, path, `{}`)
		post(400, path, ``)
	}
	p.Same(400, "GET", "/admin/repo/takedowns?cursor=x", "")

	post(200, "/pds/changeLimits", `{"host": %q, "repo_limit": 5, "per_second": 1, "per_hour": 2, "per_day": 3}`, host.Name())
	post(400, "/pds/changeLimits", `{"host": %q}`, host.Name())
	post(400, "/pds/changeLimits", `{"host": "not a host", "repo_limit": 5}`)
	post(400, "/pds/changeLimits", `{"host": %q, "repo_limit": "5"}`, host.Name())
	post(404, "/pds/changeLimits", `{"host": %q, "repo_limit": 5}`, dead.Name())
	post(500, "/pds/changeLimits", `{"host": %q, "repo_limit": -1}`, host.Name())

	post(400, "/pds/requestCrawl", `{"hostname": %q}`, dead.Name())
	post(400, "/pds/requestCrawl", `{"hostname": "not a host"}`)
	post(400, "/pds/requestCrawl", `{}`)
	post(400, "/pds/requestCrawl", `[`)

	for _, path := range []string{"/pds/block", "/pds/unblock", "/subs/killUpstream"} {
		post(400, path, "")
		post(400, path+"?host=not+a+host", "")
	}
	post(500, "/pds/block?host="+dead.Name(), "")
	post(500, "/pds/unblock?host="+dead.Name(), "")
	post(400, "/subs/killUpstream?host="+dead.Name(), "")
	post(200, "/pds/block?host="+other.Name(), "")
	awaitConnections(1)
	p.Equal("/admin/subs/getUpstreamConns")
	post(200, "/subs/killUpstream?host="+host.Name(), "")
	awaitConnections(0)
	post(400, "/subs/killUpstream?host="+host.Name(), "")

	type row struct {
		Host                              string
		SSL, Blocked, HasActiveConnection bool
		PerDayEventRate                   struct{ Max, Window float64 }
	}
	theirRows, ourRows := p.Same(200, "GET", "/admin/pds/list", "")
	require.ElementsMatch(t, testclient.Decode[[]row](t, theirRows.Body), testclient.Decode[[]row](t, ourRows.Body))
	for _, rows := range []testclient.Response{theirRows, ourRows} {
		rows.Is(200, `"RepoLimit":5,`)
	}
	post(200, "/pds/unblock?host="+other.Name(), "")
}
