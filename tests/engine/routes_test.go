package engine_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func TestSyncQueries(t *testing.T) {
	net := network(t)
	hosts := []*simnet.Host{net.NewPDS(), net.NewPDS(), net.NewPDS()}
	n := start(t, net, pds(hosts...), relay(net.NewRelay()))
	var accounts []*simnet.Account
	for _, h := range hosts {
		a, _ := h.Join(plain)
		accounts = append(accounts, a)
		h.Emit(net.NewAccount(h, plain).Identity())
	}
	a, gone := accounts[0], accounts[1]
	post := a.Post("hello")
	a.Publish(post)
	gone.Publish(gone.SetStatus("deactivated"))
	n.AwaitRead(hosts...)

	var repos []api.ListedRepo
	var listed []api.Host
	for i, repoCursor, hostCursor := 0, "", ""; i < 3; i++ {
		repoPage := testclient.Get[api.RepoPage](n.Client, testclient.Sync("listRepos?limit=1&cursor=")+repoCursor)
		hostPage := testclient.Get[api.HostPage](n.Client, testclient.Sync("listHosts?limit=1&cursor=")+hostCursor)
		repos, repoCursor = append(repos, repoPage.Repos...), repoPage.Cursor
		listed, hostCursor = append(listed, hostPage.Hosts...), hostPage.Cursor
		require.Equal(t, i == 2, repoCursor == "")
		require.Equal(t, i == 2, hostCursor == "")
	}
	head := cid.Cid(post.Commit.Commit).String()
	require.Len(t, repos, 3)
	require.Contains(t, repos, api.ListedRepo{DID: string(a.DID), Head: head, Rev: post.Commit.Rev, Active: new(true)})
	require.Contains(t, listed, api.Host{Hostname: hosts[0].Name(), Seq: new(int64(6)), AccountCount: 1, Status: api.HostActive})

	get := func(query string) testclient.Response { return n.Do("GET", testclient.Sync(query), "") }
	get("getLatestCommit?did="+string(a.DID)).Is(200, head, post.Commit.Rev)
	get("getRepoStatus?did="+string(gone.DID)).Is(200, `"active":false,"status":"deactivated"}`)
	require.Equal(t, a.Home().URL()+testclient.Sync("getRepo?did=")+url.QueryEscape(string(a.DID)), get("getRepo?did="+string(a.DID)).Is(302).Header.Get("Location"))
	get("getRepo?did="+string(gone.DID)).Is(400, "RepoDeactivated")
	get("getRepoStatus?did=did:web:nobody.test").Is(404, "RepoNotFound")
	get("getHostStatus?hostname=nobody.test").Is(404, "HostNotFound")
	get("getRepoStatus?did=x").Is(400, "did must be a DID")
	get("listRepos?limit=0").Is(400, "limit")
	get("listHosts?cursor=%25").Is(400, "cursor")
	get("requestCrawl").Is(405)
	get("listReposByCollection?collection=a.b.c").Is(501, "no index")

	header := n.Do("GET", "/xrpc/_health", "").Is(200).Header
	require.Contains(t, header.Get("Server"), "atproto-relay")
	require.Equal(t, "*", header.Get("Access-Control-Allow-Origin"))
	n.Do("OPTIONS", testclient.Sync("requestCrawl"), "").Is(204)
	require.Empty(t, n.logs.All(), "logs are quiet when all is well")
}

func TestRequestRateIsLimitedPerClient(t *testing.T) {
	n := start(t, network(t))
	greedy := n.With("Test-Client", "2001:db8::1")
	for i := 0; greedy.Do("POST", testclient.Sync("requestCrawl"), "{}").Status != http.StatusTooManyRequests; i++ {
		require.Less(t, i, 200)
	}
	for i := 0; greedy.Do("GET", testclient.Sync("listHosts"), "").Status != http.StatusTooManyRequests; i++ {
		require.Less(t, i, 30_000)
	}
	n.Do("POST", testclient.Sync("requestCrawl"), "{}").Is(400)
	n.Do("GET", testclient.Sync("listHosts"), "").Is(200)
	greedy.Do("GET", "/health", "").Is(200)
}

func TestConnectionsAreLimitedPerClient(t *testing.T) {
	n := start(t, network(t), realTiming)
	for i := range 1024 {
		_, err := n.With("Test-Client", fmt.Sprintf("2001:db8::%x", i)).Dial("/subscribe")
		require.NoError(t, err)
	}
	_, err := n.With("Test-Client", "2001:db8::ffff").Dial("/subscribe")
	require.Error(t, err)
	n.Listen("/subscribe")
}

func TestTierRoutes(t *testing.T) {
	n := start(t, network(t))
	n.Admin("GET", "/pds/tiers", "").Is(200, `"assignments":[]`, `"trusted":{"per_second_base":5000,"per_second_account_mul":10,`)
	n.Admin("GET", "/pds/rate-tiers", "").Is(200, `"account_limit":10000000`, `"account_limit":null`)
	n.Admin("PUT", "/pds/tiers", `{"host": "pds.test", "tier": "default"}`)
	n.Admin("PUT", "/pds/tiers", "\ufeff"+`{"host": "https://PDS.Test/", "tier": "trusted"}`+"\r\n")
	n.restart()
	n.Admin("GET", "/pds/tiers", "").Is(200, `"assignments":[{"host":"pds.test","tier":"trusted"}]`)
	n.Admin("DELETE", "/pds/tiers?host=pds.test", "")
	n.Admin("DELETE", "/pds/tiers", `{"host": "never.test"}`)
	n.Admin("GET", "/pds/tiers", "").Is(200, `"assignments":[]`)
	require.Equal(t, 4, n.logs.FilterMessage("admin change").FilterField(zap.String("user", "tester")).Len())
}

func TestBadAdminRequestsSayWhy(t *testing.T) {
	n := start(t, network(t))
	for _, c := range []struct {
		request, body string
		status        int
		says          string
	}{
		{"PUT /pds/tiers", `{"host": "a.test", "tier": "gold"}`, 400, "the tiers are default, trusted"},
		{"PUT /pds/tiers", `{"tier": "trusted"}`, 400, "host is required"},
		{"PUT /pds/tiers", `{"host": 5}`, 400, "host may not be a JSON number"},
		{"PUT /pds/tiers", `{"hots": "a.test"}`, 400, "hots"},
		{"PUT /pds/tiers", `{"host":`, 400, "bad JSON"},
		{"PUT /pds/tiers", strings.Repeat(" ", 70_000), 413, "65536"},
		{"POST /pds/tiers", "", 405, "PUT"},
		{"PUT /pds/banned", `{}`, 400, "host"},
		{"POST /firehose/sources", `{"url": "ftp://a.test"}`, 400, "scheme"},
		{"POST /firehose/sources", `{"url": "localhost:1", "cursor": -1}`, 400, "cursor"},
		{"DELETE /firehose/sources?url=localhost:1", "", 404, "not a source"},
		{"GET /firehose/sources?running=maybe", "", 400, "running"},
		{"GET /firehose/source", "", 400, "url or host"},
		{"PUT /takedowns", `{"did": "alice"}`, 400, "must be a DID"},
		{"PATCH /ingestion", `{"firehose": "no"}`, 400, "firehose"},
		{"GET /filter", "", 409, "index"},
		{"PUT /repos", `{"did": "did:web:a.test"}`, 409, "index"},
		{"GET /repos/did:web:a.test", "", 404, "no event"},
		{"GET /admin/stats", "", 404, "handle_path"},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		n.Do(method, "/admin"+path, c.body).Is(c.status, `"error":`, c.says)
	}
	n.With("Sec-Fetch-Site", "cross-site").Do("PUT", "/admin/pds/banned", `{"host": "*"}`).Is(403)
	n.With("Origin", "https://elsewhere.test").Do("PUT", "/admin/pds/banned", `{"host": "*"}`).Is(403)
	n.Admin("GET", "/pds/banned", "").Is(200, "[]")
}

func TestSourceRoutes(t *testing.T) {
	n, a, out := relayOf(t)
	configured, added := a.Home(), n.net.NewPDS()
	b, joined := added.Join(plain)
	n.Admin("POST", "/firehose/sources", `{"url": %q, "is_pds": true}`, added.URL()).Is(201)
	out.also(joined...)
	n.Admin("POST", "/firehose/sources", `{"url": %q, "is_pds": true}`, strings.ToUpper(added.Name())+"/").Is(201)
	require.Len(t, testclient.Get[[]api.Source](n.Client, "/admin/firehose/sources?is_pds=true&running=true"), 2)
	require.Empty(t, testclient.Get[[]api.Source](n.Client, "/admin/firehose/sources?failing=true"))
	require.False(t, n.Source(configured).Persisted)

	for _, h := range []*simnet.Host{configured, added} {
		n.Admin("DELETE", "/firehose/sources?url="+h.URL(), "")
		testclient.Eventually(t, "it is disconnected", func() bool { return h.Connections() == 0 })
	}
	n.reload(n.options...)
	n.awaitSources(1)
	n.Admin("POST", "/firehose/sources", `{"url": %q, "is_pds": true}`, added.URL())
	out.passes(added, b.Post("resumed"))
	require.Equal(t, []string{"0", "3"}, added.Dials(), "the cursor was kept")

	n.Admin("DELETE", "/firehose/cursors", `{"key": %q}`, added.URL())
	testclient.Eventually(t, "it is read again", func() bool { return n.Source(added).Stats.Duplicates == 4 })
	out.also()

	n.Admin("POST", "/firehose/sources", `{"url": "wss://%s"}`, added.Name())
	n.Do("GET", "/admin/firehose/source?host="+added.Name(), "").Is(409)
	n.Do("GET", "/admin/firehose/source?url="+added.URL(), "").Is(200, `"persisted":true`)
}

func TestBan(t *testing.T) {
	n, a, out := relayOf(t)
	host := a.Home()
	n.Admin("PUT", "/pds/banned", `{"host": "LOCAL*"}`)
	require.False(t, n.Source(host).Connected)
	post := a.Post("while banned")
	host.Emit(post)
	n.restart()
	n.Admin("GET", "/pds/banned", "").Is(200, `["local*"]`)
	require.Equal(t, api.HostBanned, n.Source(host).Status)
	n.Do("POST", "/admin/firehose/sources", `{"url": "localhost:1"}`).Is(409, "banned")
	require.Len(t, host.Dials(), 1)

	n.Admin("DELETE", "/pds/banned", `{"host": "local*"}`)
	n.Firehose("cursor=0").Expect(out.want, testclient.These(post))
}

func TestTakedown(t *testing.T) {
	n, a, out := relayOf(t)
	n.Admin("PUT", "/takedowns", `{"did": %q}`, a.DID)
	a.Publish(a.Post("withheld"), a.SetStatus(""))
	n.AwaitRejected("taken_down", 2)
	require.Equal(t, []string{"takendown", "takendown"}, story(out.Feed, a, 6)[4:])

	n.restart()
	n.Admin("GET", "/takedowns", "").Is(200, string(a.DID))
	n.Do("GET", testclient.Sync("getRepo?did=")+string(a.DID), "").Is(400, "RepoTakendown")
	replay := n.Firehose("cursor=0")
	require.Equal(t, []string{"active", "takendown", "takendown"}, story(replay, a, 3))
	require.Len(t, n.Listen("/subscribe?cursor=1").Await(3), 3)

	n.Admin("DELETE", "/takedowns?did="+string(a.DID), "")
	require.Equal(t, []string{"active", "#sync"}, story(replay, a, 5)[3:])
}

func TestPause(t *testing.T) {
	n, a, out := relayOf(t)
	n.Admin("PATCH", "/ingestion", `{"firehose": false}`).Is(200, `{"firehose":false,"crawler":true,"backfill":true}`)
	post := a.Post("while paused")
	a.Publish(post)
	n.restart()
	require.False(t, n.Source(a.Home()).Running)
	n.Admin("PATCH", "/ingestion", `{"firehose": true}`)
	n.Firehose("cursor=0").Expect(out.want, testclient.These(post))
}
