package engine_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func (n *node) awaitLatencies(events int) api.Latency {
	n.T.Helper()
	log := n.engine.Load().Journal.Log
	testclient.Eventually(n.T, "every event has a latency", func() bool { c, _ := log.Latency.Read(); return c.Total() == int64(events) })
	return n.Stats().Latency
}

func TestHistoryOutlastsARestart(t *testing.T) {
	n, a, out := relayOf(t)
	a.Publish(a.Forge(n.net.NewKey(plain), ""))
	out.passes(a.Home(), posts(a, 5)...)
	n.AwaitRejected("bad_signature", 1)
	n.awaitLatencies(len(out.want))
	n.restart()
	n.restart()

	for _, query := range []string{"", "?secs=600", "?secs=86400", "?secs=604800&until=99999999999"} {
		var accepted, timed, forged, starts int64
		for _, p := range testclient.Get[api.History](n.Client, "/admin/history"+query).Points {
			accepted, timed, forged, starts = accepted+p.Accepted, timed+p.Latency.Events, forged+p.Rejected["bad_signature"], starts+p.Starts
		}
		require.EqualValues(t, len(out.want), accepted, query)
		require.Equal(t, accepted, timed, query)
		require.EqualValues(t, 1, forged, query)
		require.GreaterOrEqual(t, starts, int64(2), query)
	}
	require.Empty(t, testclient.Get[api.History](n.Client, "/admin/history?until=5").Points)
	for _, query := range []string{"secs=0", "secs=604801", "secs=1h", "until=-1", "until=yesterday"} {
		n.Do("GET", "/admin/history?"+query, "").Is(http.StatusBadRequest, "must be")
	}
}

func TestLatencyIncludesTheWaitForALookUp(t *testing.T) {
	const wait = 1100 * time.Millisecond
	net := network(t)
	host := net.NewPDS()
	n := start(t, net, pds(host))
	require.Zero(t, n.Stats().Latency)
	require.Zero(t, n.Stats().Log.WindowSecs)
	n.AwaitConnected(1)
	net.PLC.Intercept(func(http.ResponseWriter, *http.Request) bool { time.Sleep(wait); return false })
	host.Emit(net.NewAccount(host, plain).Post("first"))

	require.GreaterOrEqual(t, n.awaitLatencies(1).P50Secs, 1.0)
	testclient.Eventually(t, "the replay window has a length", func() bool { return n.Stats().Log.WindowSecs > 0 })
}

func TestTheSourceFurthestBehindIsNamed(t *testing.T) {
	net := network(t)
	prompt, late, quiet := net.NewPDS(), net.NewPDS(), net.NewPDS()
	a, b := net.NewAccount(prompt, plain), net.NewAccount(late, plain)
	n := start(t, net, pds(prompt, late, quiet))
	n.AwaitConnected(3)
	pdsLag, relayLag := n.engine.Load().LagHistograms()
	var lag api.SourceLag
	testclient.Eventually(t, "both lags are sampled", func() bool {
		old := b.Post("old")
		old.Commit.Time = time.Now().Add(-30 * time.Minute).UTC().Format(time.RFC3339)
		late.Emit(old)
		prompt.Emit(a.Post("new"))
		time.Sleep(200 * time.Millisecond)
		counts, _ := pdsLag.Read()
		lag = n.Stats().SourceLag
		return lag.Sending == 2 && counts.Quantile(1) == time.Hour
	})
	require.Equal(t, late.Name(), lag.MaxHost)
	require.InDelta(t, 1800, lag.MaxSecs, 60)
	require.Less(t, lag.MedianSecs, 60.0)
	counts, _ := relayLag.Read()
	require.Zero(t, counts.Total())
}

func TestBrowsingTheIndex(t *testing.T) {
	const notes, likes = "com.example.note", "com.example.like"
	net := network(t)
	host := net.NewPDS()
	n := start(t, net, pds(host), indexing(api.Filter{Mode: api.ModeFull}))
	n.Do("GET", "/admin/index/collections", "").Is(http.StatusOK, `"collections":[]`)
	a, b := net.NewAccount(host, plain), net.NewAccount(host, plain)
	a.Publish(a.Commit(simnet.Put(notes+"/1", "one"), simnet.Put(notes+"/2", "two"), simnet.Put(likes+"/1", "yes")))
	b.Publish(b.Commit(simnet.Put(notes+"/1", "other")))
	n.AwaitIndexed(a, b)
	testclient.Eventually(t, "the backfill has ended", func() bool { left := n.Stats().Index.BackfillSecsLeft; return left != nil && *left == 0 })

	census := func(query string) api.Census {
		return testclient.Get[api.Census](n.Client, "/admin/index/collections?"+query)
	}
	require.Equal(t, []api.CollectionCount{{Collection: notes, Records: 3, Accounts: 2}, {Collection: likes, Records: 1, Accounts: 1}}, census("").Collections)
	require.Len(t, census("limit=1").Collections, 1)
	require.EqualValues(t, 2, census("limit=1").Total)
	require.Equal(t, []api.CollectionCount{{Collection: notes, Records: 1, Accounts: 1}}, census("did="+string(b.DID)).Collections)

	first, second := min(a.DID, b.DID), max(a.DID, b.DID)
	accounts := "/admin/index/accounts?limit=1&collection=" + notes
	require.JSONEq(t, fmt.Sprintf(`{"dids": [%q], "cursor": %[1]q}`, first), n.Do("GET", accounts, "").Body)
	require.JSONEq(t, fmt.Sprintf(`{"dids": [%q]}`, second), n.Do("GET", accounts+"&cursor="+string(first), "").Body)

	records := fmt.Sprintf("/admin/index/records?limit=1&collection=%s&did=%s", notes, a.DID)
	page := testclient.Get[index.RecordPage](n.Client, records)
	require.Contains(t, string(page.Records[0].Value), "two")
	n.Do("GET", records+"&cursor="+page.Cursor, "").Is(http.StatusOK, "one")
	n.Admin("PUT", "/takedowns", `{"did": %q}`, a.DID)
	n.Do("GET", records, "").Is(http.StatusBadRequest, "RepoTakendown")

	for _, path := range []string{"collections?did=x", "collections?limit=0", "accounts", "accounts?cursor=x&collection=" + notes, "records?collection=" + notes} {
		n.Do("GET", "/admin/index/"+path, "").Is(http.StatusBadRequest, "must be")
	}
	n.reload(pds(host))
	n.Do("GET", "/admin/index/collections", "").Is(http.StatusConflict)
}
