package engine_test

import (
	"fmt"
	"net/http/httptest"
	"testing"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/admin"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
)

func TestChangeLimits(t *testing.T) {
	n, _, a, c := overLimit(t)
	host := a.Home()
	n.Admin("POST", "/pds/changeLimits", `{"host": %q, "repo_limit": 3}`, host.Name())
	require.Equal(t, []string{"active", "#sync"}, story(n.Firehose("cursor=0"), c, 4)[2:])
	n.Admin("GET", "/pds/list", "").Is(200, `"AccountLimitAlertState":"warning"`)
	n.Admin("POST", "/pds/changeLimits", `{"host": %q, "account_limit_alerts_silenced": true}`, host.Name())
	n.Admin("PUT", "/pds/tiers", `{"host": %q, "tier": "trusted"}`, host.Name())

	n.stop()
	n.notices.Clear()
	n.open()
	n.awaitAccountLimit(host, 3, api.LimitByOperator)
	require.Equal(t, []api.HostLimit{{Host: host.Name(), AccountLimit: new(int64(3)), Quiet: true}}, testclient.Get[[]api.HostLimit](n.Client, "/admin/pds/limits"))
	n.Admin("GET", "/pds/list", "").Is(200, `"RepoLimit":3,`, `"RepoCount":3,`, `"AccountLimitAlertsSilenced":true`, `"AccountLimitAlertState":"ok"`)
	host.Join(plain)
	s := n.awaitSource(host, "is throttled", func(s api.Source) bool { return s.Throttled })
	require.Contains(t, s.Reason, "the operator set for it (3)")
	n.awaitNotice(api.NoticeHostThrottled)
	_, warned := n.notices.Load(api.NoticeHostNearLimit)
	require.False(t, warned)

	n.Do("PUT", "/admin/pds/limits", `{"host": "a.test", "account_limit": -1}`).Is(400, "negative")
	n.Do("PUT", "/admin/pds/limits", `{"host": "a.test"}`).Is(400, "account_limit")
	n.Admin("PUT", "/pds/limits", `{"host": %q, "account_limit": 9}`, host.URL())
	n.awaitAccountLimit(host, 9, api.LimitByOperator)
	n.Admin("DELETE", "/pds/limits", `{"host": %q}`, host.Name())
	n.restart()
	n.awaitAccountLimit(host, 10_000_000, api.LimitByTier)
	require.JSONEq(t, "[]", n.Admin("GET", "/pds/limits", "").Body)
}

func TestKillUpstreamLosesNothing(t *testing.T) {
	n, a, out := relayOf(t)
	host := a.Home()
	for _, resume := range []func(){
		func() { n.requestCrawl(host.Name()).Is(200) },
		func() { n.Admin("POST", "/pds/requestCrawl", `{"hostname": %q}`, host.Name()) },
		func() { n.reload(n.options...) },
		func() { n.Admin("POST", "/firehose/sources", `{"url": %q, "is_pds": true}`, host.URL()) },
	} {
		n.Admin("POST", "/subs/killUpstream?host="+host.Name(), "")
		s := n.Source(host)
		require.False(t, s.Running)
		require.Contains(t, s.Reason, "disconnected by the operator")
		missed := a.Post("meanwhile")
		host.Emit(missed)
		resume()
		out.also(missed)
	}

	n.Admin("POST", "/subs/killUpstream?block=true&host="+host.Name(), "")
	require.Equal(t, api.HostBanned, n.Source(host).Status)
	n.Do("POST", "/admin/pds/requestCrawl", fmt.Sprintf(`{"hostname": %q}`, host.Name())).Is(500, "banned")
	n.Admin("POST", "/pds/unblock?host="+host.Name(), "")
	out.passes(host, a.Post("back"))
}

func TestOperatorsRequestCrawl(t *testing.T) {
	net := network(t)
	host, dead := net.NewPDS(), net.NewPDS()
	dead.Refuse("", 404)
	_, joined := host.Join(plain)
	n := start(t, net, guarded, func(s *setup) { s.Sources.NewHostLimit = 0 })
	n.Do("POST", "/admin/pds/requestCrawl", fmt.Sprintf(`{"hostname": %q}`, dead.Name())).Is(400, "HostNotFound")
	require.Empty(t, n.Admin("POST", "/pds/requestCrawl", `{"hostname": %q}`, host.Name()).Body)
	n.expecting().also(joined...)
	require.Error(t, n.engine.Load().Client.Check(address(dead.URL())), "a host that was not added is guarded again")
}

func TestIntakeLastsUntilTheConfigurationChanges(t *testing.T) {
	net := network(t)
	first, second := net.NewPDS(), net.NewPDS()
	n := start(t, net)
	n.Admin("POST", "/subs/setPerDayLimit?limit=1", "")
	n.Admin("POST", "/subs/setEnabled?enabled=false", "")
	n.restart()
	n.requestCrawl(first.Name()).Is(403)
	n.Admin("POST", "/subs/setEnabled?enabled=true", "")
	n.requestCrawl(first.Name()).Is(200)
	n.requestCrawl(second.Name()).Is(429)

	n.reload(func(s *setup) { s.Sources.NewHostLimit = 2 })
	n.requestCrawl(second.Name()).Is(200)
	n.reload()
	n.restart()
	n.Admin("GET", "/subs/perDayLimit", "").Is(200, `"limit":50`)
}

func TestDomainBanCoversSubdomains(t *testing.T) {
	n := start(t, network(t))
	n.Admin("PUT", "/pds/banned", `{"host": "spam-*.test"}`)
	n.Admin("POST", "/subs/banDomain", `{"domain": "Spam.test"}`)
	n.Do("POST", "/admin/subs/banDomain", `{}`).Is(400, "domain is required")
	n.restart()
	for _, host := range []string{"spam.test", "a.b.spam.test"} {
		require.True(t, n.engine.Load().Ingest.Banned(host))
		n.Do("POST", "/admin/pds/requestCrawl", fmt.Sprintf(`{"hostname": %q}`, host)).Is(401, "DomainBan")
	}
	require.False(t, n.engine.Load().Ingest.Banned("notspam.test"))
	require.JSONEq(t, `{"banned_domains": ["spam.test"]}`, n.Admin("GET", "/subs/listDomainBans", "").Body)
	n.Admin("POST", "/subs/unbanDomain", `{"domain": "spam.test"}`)
	require.JSONEq(t, `["spam-*.test"]`, n.Admin("GET", "/pds/banned", "").Body)
}

func TestTakedownsComeInPages(t *testing.T) {
	n := start(t, network(t))
	var want, got []string
	for i := range 501 {
		want = append(want, fmt.Sprintf("did:web:%03d.test", i))
		require.NoError(t, n.engine.Load().Journal.Edit(syntax.DID(want[i]), func(c *journal.Change) error {
			c.TakenDown = true
			c.Put()
			return nil
		}))
	}
	type page struct {
		DIDs   []string
		Cursor *string
	}
	first := testclient.Get[page](n.Client, "/admin/repo/takedowns?cursor=&size=500")
	require.Len(t, first.DIDs, 500)
	n.Admin("POST", "/repo/reverseTakedown", `{"did": %q}`, want[0])
	last := testclient.Get[page](n.Client, "/admin/repo/takedowns?cursor="+*first.Cursor)
	got = append(first.DIDs, last.DIDs...)
	require.Equal(t, want, got)
	require.Nil(t, last.Cursor)
}

// Their clients put /admin/ before each path, also where the handler has a site to itself.
func TestIndigosRoutesKeepTheirPrefixAtASitesRoot(t *testing.T) {
	n := start(t, network(t))
	for path, status := range map[string]int{"/admin/pds/list": 200, "/pds/list": 200, "/admin/stats": 404, "/admin/pds/block": 405} {
		w := httptest.NewRecorder()
		admin.Serve(n.engine.Load(), w, httptest.NewRequest("GET", path, nil), "tester")
		require.Equal(t, status, w.Code, path)
	}
	n.Admin("POST", "/alerts/accountLimitSent", `{"kind": "warning", "hostname": "a.test"}`).Is(200, `"success":"true"`)
	n.With("Sec-Fetch-Site", "cross-site").Do("POST", "/admin/subs/setEnabled?enabled=false", "").Is(403)
	n.Admin("POST", "/subs/setPerDayLimit?limit=3", "")
	testclient.Eventually(t, "the change is logged", func() bool { return n.logs.FilterField(zap.String("input", "limit=3")).Len() == 1 })
}
