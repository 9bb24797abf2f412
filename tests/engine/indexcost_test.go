package engine_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// The same keys are created and deleted again and again.
func TestStreamHoldsOneEventForEachKey(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	n.AwaitIndexed(a)
	testclient.Eventually(t, "synced", func() bool { return n.Repo(a.DID).Index.State == "synced" })
	var puts, deletes []simnet.Write
	for i := range 200 {
		path := fmt.Sprintf("%s/%03d%s", things, i, strings.Repeat("k", 400))
		puts, deletes = append(puts, simnet.Put(path, "x")), append(deletes, simnet.Delete(path))
	}
	out.passes(a.Home(), a.Commit(simnet.Put(things+"/stays", "x")))
	for range 50 {
		a.Publish(a.Commit(puts...), a.Commit(deletes...))
		n.AwaitRead(a.Home())
	}
	awaitIndexCaughtUp(n, a.Home())
	n.AwaitIndexed(a)
	require.LessOrEqual(t, len(wholeStream(n, 0)), 210)
}

// An older PDS sends no prevData. Each of its commits should not cost a whole download.
func TestUnprovedCommitsDoNotEachFetchTheRepo(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a := withRecords(host, net, things, 3000)
	n := start(t, net, pds(host), indexing(everything), func(s *setup) { s.timing.Retry = time.Second }) // the production value
	n.track(a)
	testclient.Eventually(t, "synced", func() bool { return n.Repo(a.DID).Index.State == "synced" })
	var downloads atomic.Int64
	host.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if strings.HasSuffix(r.URL.Path, "getRepo") {
			downloads.Add(1)
		}
		return false
	})
	began := time.Now()
	for i := range 30 {
		host.Emit(a.Post(fmt.Sprint(i)).Edit(func(c *atproto.SyncSubscribeRepos_Commit) { c.PrevData = nil }))
		time.Sleep(250 * time.Millisecond)
	}
	t.Logf("%d downloads of %d bytes in %s, for 30 posts", downloads.Load(), len(a.CAR()), time.Since(began).Round(time.Millisecond))
	require.LessOrEqual(t, downloads.Load(), int64(6))
}

// One large account turns itself off and on, at a small fraction of the default tier's rate.
func TestStatusFlipsDoNotEachResendTheRepo(t *testing.T) {
	const records = 20_000
	net := network(t)
	host := net.NewPDS()
	a := withRecords(host, net, things, records)
	n := start(t, net, pds(host), indexing(everything), func(s *setup) { s.timing.Tick = time.Second }) // the production value
	n.track(a)
	testclient.Eventually(t, "synced", func() bool { return n.Repo(a.DID).Index.State == "synced" })
	before := n.Stats().Index.HeadID
	for range 8 {
		host.Emit(a.SetStatus("deactivated"), a.SetStatus(""))
		time.Sleep(1500 * time.Millisecond)
	}
	rewritten := n.Stats().Index.HeadID - before
	t.Logf("16 #account events rewrote %d records", rewritten)
	require.Less(t, rewritten, int64(3*records))
}

// One host is slow to serve getRepo, and has many accounts in the queue.
func TestSlowHostDoesNotHoldTheBackfillQueue(t *testing.T) {
	net := network(t)
	slow, healthy := net.NewPDS(), net.NewPDS()
	var asked atomic.Int64
	onGetRepo(slow, func(_ http.ResponseWriter, r *http.Request) bool {
		asked.Add(1)
		<-r.Context().Done()
		return true
	})
	n := start(t, net, indexing(oneApp), func(s *setup) { s.timing.Request, s.timing.Stall = time.Hour, time.Hour })
	var dids []syntax.DID
	for range 1500 {
		dids = append(dids, net.NewAccount(slow, plain).DID)
	}
	ix, _ := n.engine.Load().Index()
	_, err := ix.Track(dids)
	require.NoError(t, err)
	testclient.Eventually(t, "the slow host is asked", func() bool { return asked.Load() > 0 })

	a := withRecords(healthy, net, signal, 1)
	n.track(a)
	n.AwaitIndexed(a)
	require.LessOrEqual(t, asked.Load(), int64(4), "none of the slow host's jobs had to end first")
}
