package engine_test

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// onGetRepo takes over a host's getRepo.
func onGetRepo(h *simnet.Host, serve simnet.Interceptor) {
	h.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		return strings.HasSuffix(r.URL.Path, "getRepo") && serve(w, r)
	})
}

func TestBadCARChangesNothing(t *testing.T) {
	send := func(data []byte) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(data) }
	}
	for name, c := range map[string]struct {
		reason string
		serve  func(a *simnet.Account, net *simnet.Network, old []byte) http.HandlerFunc
	}{
		"cut on a block boundary": {"truncated", func(a *simnet.Account, _ *simnet.Network, _ []byte) http.HandlerFunc {
			scanner, _ := car.NewScanner(bytes.NewReader(a.CAR()))
			for range 10 {
				_, _ = scanner.Next()
			}
			return send(a.CAR()[:scanner.Offset()])
		}},
		"cut in a block": {"truncated", func(a *simnet.Account, _ *simnet.Network, _ []byte) http.HandlerFunc { return send(a.CAR()[:1000]) }},
		"altered": {"bad_block", func(a *simnet.Account, _ *simnet.Network, _ []byte) http.HandlerFunc {
			return send(bytes.Replace(a.CAR(), []byte("record 7"), []byte("forged 7"), 1))
		}},
		"signed by another key": {"bad_signature", func(a *simnet.Account, _ *simnet.Network, _ []byte) http.HandlerFunc {
			forged := a.CAR()
			a.RotateKey()
			a.Publish(a.Identity())
			a.Commit()
			return send(forged)
		}},
		"another account's": {"commit_mismatch", func(a *simnet.Account, net *simnet.Network, _ []byte) http.HandlerFunc {
			return send(withRecords(a.Home(), net, things, 1).CAR())
		}},
		"rolled back": {"old_sync", func(_ *simnet.Account, _ *simnet.Network, old []byte) http.HandlerFunc { return send(old) }},
		"oversized": {"oversized", func(*simnet.Account, *simnet.Network, []byte) http.HandlerFunc {
			return func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Length", "2000000000") }
		}},
		"stalled": {"too_slow", func(*simnet.Account, *simnet.Network, []byte) http.HandlerFunc {
			return func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }
		}},
	} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			a := withRecords(net.NewPDS(), net, things, 30)
			old := a.CAR()
			a.Post("indexed")
			n := start(t, net, pds(a.Home()), indexing(oneApp), func(s *setup) { s.timing.Stall = time.Second })
			n.track(a)
			n.AwaitIndexed(a)
			indexed := a.Records()

			a.Commit(simnet.Delete(things + "/00000"))
			serve := c.serve(a, net, old)
			onGetRepo(a.Home(), func(w http.ResponseWriter, r *http.Request) bool { serve(w, r); return true })
			if a.Home().Seq() > 0 {
				n.AwaitRead(a.Home())
			}
			n.Admin("POST", "/repos/resync", `{"did": %q}`, a.DID)
			n.awaitRejection(a, c.reason)
			require.Equal(t, indexed, n.Records(a.DID))

			a.Home().Intercept(nil)
			n.AwaitIndexed(a)
			require.Nil(t, n.Repo(a.DID).LastRejection)
		})
	}
}

func TestOneRecordUnderManyKeysIsBounded(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	n.AwaitIndexed(a)
	record := simnet.Put(things+"/any", strings.Repeat("x", 50_000)).Record
	var writes []simnet.Write
	for i := range 35 {
		writes = append(writes, simnet.Write{Path: fmt.Sprint(things, "/", i), Record: record})
	}
	feed := n.Listen("/subscribe")
	out.passes(a.Home(), a.Commit(writes...).EditBlocks(func(b []car.Block) []car.Block {
		return slices.CompactFunc(b, func(x, y car.Block) bool { return x.CID == y.CID })
	}))
	require.Len(t, feed.Await(35), 35)
	n.awaitRejection(a, "oversized")
	require.Zero(t, n.Stats().Index.Records)
}

func TestAuditDownloadDoesNotUndoLiveCommits(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	host := a.Home()
	out.passes(host, a.Commit(simnet.Put(things+"/gone", "deleted during the download")), a.SetStatus("deactivated"))
	testclient.Eventually(t, "it is fetched", func() bool { return n.Repo(a.DID).Index != nil && n.Repo(a.DID).Index.State == "inactive" })
	out.passes(host, a.SetStatus(""))
	n.AwaitIndexed(a)
	testclient.Eventually(t, "the index is at rest", func() bool { return n.Stats().Index.Queued == 0 })

	late := a.Commit(simnet.Put(things+"/late", "the PDS has it first"))
	snapshot, began, finish := a.CAR(), make(chan struct{}), make(chan struct{})
	onGetRepo(host, func(w http.ResponseWriter, _ *http.Request) bool {
		close(began) // panics if it is fetched twice
		<-finish
		_, _ = w.Write(snapshot)
		return true
	})
	n.Admin("POST", "/crawler/sources", `{"url": %q}`, host.URL()) // which lists the newer rev
	<-began
	out.passes(host, late, a.Commit(simnet.Delete(things+"/gone")))
	n.AwaitIndexed(a)
	head := n.Stats().Index.HeadID
	close(finish)
	testclient.Eventually(t, "the job ends", func() bool { return n.Stats().Index.Queued == 0 })
	require.Equal(t, head, n.Stats().Index.HeadID)
}

func TestGivenUpRepoReturnsWithItsNextCommit(t *testing.T) {
	n, a, _ := relayOf(t, indexing(oneApp), func(s *setup) { s.timing.Retry = 2 * time.Millisecond })
	a.Home().Refuse("getRepo", http.StatusGone)
	n.track(a)
	testclient.Eventually(t, "it is given up", func() bool { return n.Repo(a.DID).Index.State == "failed" })
	require.Equal(t, int64(8), n.Stats().Index.Failures)
	a.Home().Intercept(nil)
	a.Publish(a.Post("hello"))
	n.AwaitIndexed(a)
}

func TestSlowDownloadStallsNothing(t *testing.T) {
	n, a, out := relayOf(t, indexing(oneApp))
	host := a.Home()
	out.passes(host, a.Commit(simnet.Put(things+"/old", "old")))
	began, finish := make(chan struct{}), make(chan struct{})
	snapshot := a.CAR()
	onGetRepo(host, func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Query().Get("did") != string(a.DID) {
			return false
		}
		close(began) // panics if it is fetched twice
		<-finish
		_, _ = w.Write(snapshot)
		return true
	})
	awaitIndexCaughtUp(n, host)
	feed := n.Listen("/stream")
	n.track(a)
	<-began

	out.passes(host, a.Commit(simnet.Put(things+"/one", "1")), a.Commit(simnet.Put(things+"/two", "2")))
	other := withRecords(host, n.net, things, 0)
	n.track(other)
	n.AwaitIndexed(other)
	testclient.Eventually(t, "the index has read the log", func() bool { return n.Stats().Index.Lag == 0 })
	require.Equal(t, "fetching", n.Repo(a.DID).Index.State)
	require.Equal(t, []string{"create one*", "create two*"}, changes(feed, 2), "they do not wait for the download")
	close(finish)
	require.Equal(t, []string{"create one*", "create two*", "create old"}, changes(feed, 3))
	n.awaitState(a, "synced")
	require.Zero(t, n.Stats().Index.Failures)
}

func TestAccountThatGoesInactiveDuringADownloadIsNotServed(t *testing.T) {
	n, a, out := relayOf(t, indexing(oneApp))
	snapshot, began, finish := a.CAR(), make(chan struct{}), make(chan struct{})
	onGetRepo(a.Home(), func(w http.ResponseWriter, _ *http.Request) bool {
		close(began)
		<-finish
		_, _ = w.Write(snapshot)
		return true
	})
	n.track(a)
	<-began
	out.passes(a.Home(), a.SetStatus("takendown"))
	testclient.Eventually(t, "the index knows", func() bool { return n.Repo(a.DID).Index.State == "inactive" })
	close(finish)
	time.Sleep(300 * time.Millisecond)
	require.Nil(t, n.Records(a.DID))
	require.Zero(t, n.Stats().Index.Backfilled)
}

func TestRateLimitPausesTheHost(t *testing.T) {
	for name, c := range map[string]struct {
		retryAfter string
		pause      time.Duration
	}{"with Retry-After": {"1", time.Second}, "HTML with no headers": {"", 250 * time.Millisecond}} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			host := net.NewPDS()
			var (
				mu      sync.Mutex
				refused time.Time
				early   int
			)
			onGetRepo(host, func(w http.ResponseWriter, _ *http.Request) bool {
				mu.Lock()
				defer mu.Unlock()
				if refused.IsZero() {
					refused = time.Now()
				}
				if time.Since(refused) >= c.pause {
					return false
				}
				early++
				w.Header().Set("Retry-After", c.retryAfter)
				http.Error(w, "<html>slow down</html>", http.StatusTooManyRequests)
				return true
			})
			var accounts []*simnet.Account
			for range 20 {
				accounts = append(accounts, withRecords(host, net, signal, 1))
			}
			n := start(t, net, indexing(oneApp, net.NewRelay().URL()), func(s *setup) { s.timing.Retry = 100 * time.Millisecond })
			n.AwaitIndexed(accounts...)
			mu.Lock()
			defer mu.Unlock()
			require.LessOrEqual(t, early, 4, "only the requests already under way")
		})
	}
}

func TestExplicitAccountsGoAheadOfTheCrawl(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	for range 300 {
		withRecords(host, net, signal, 1)
	}
	explicit, missing := withRecords(host, net, things, 1), withRecords(host, net, things, 1)
	var concurrent atomic.Int64
	onGetRepo(host, func(w http.ResponseWriter, r *http.Request) bool {
		switch r.URL.Query().Get("did") {
		case string(explicit.DID):
			return false
		case string(missing.DID):
			http.NotFound(w, r)
		default:
			concurrent.Add(1)
			<-r.Context().Done()
		}
		return true
	})
	n := start(t, net, indexing(oneApp, net.NewRelay().URL()))
	testclient.Eventually(t, "the crawl is stuck", func() bool { return n.Stats().Index.Queued == 300 && concurrent.Load() == 3 })
	n.track(missing)
	n.awaitRejection(missing, "fetch_failed")
	n.track(explicit)
	n.AwaitIndexed(explicit)
	require.Equal(t, int64(3), concurrent.Load())
}

func (n *node) awaitCrawl(what string, done func(api.CrawlSource) bool) (s api.CrawlSource) {
	n.T.Helper()
	testclient.Eventually(n.T, "the crawl "+what, func() bool {
		s = testclient.Get[[]api.CrawlSource](n.Client, "/admin/crawler/sources")[0]
		return done(s)
	})
	return s
}

func TestCrawlResumesAndRepeats(t *testing.T) {
	for _, mode := range []string{"list_repos", "by_collection"} {
		t.Run(mode, func(t *testing.T) {
			net := network(t)
			host, lister := net.NewPDS(), net.NewRelay()
			var wanted []*simnet.Account
			for range 70 {
				wanted = append(wanted, withRecords(host, net, signal, 2))
			}
			unwanted, inactive := withRecords(host, net, things, 1), withRecords(host, net, signal, 1)
			inactive.SetStatus("deactivated")
			lister.Refuse("cursor=", http.StatusInternalServerError)
			n := start(t, net, indexing(oneApp, mode+"::ws://"+lister.Name()))
			require.Equal(t, int64(50), n.awaitCrawl("fails", func(s api.CrawlSource) bool { return s.State == "failing" }).Listed)

			n.stop()
			var fromTop atomic.Int64
			lister.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
				if r.URL.Query().Get("cursor") != "at+50" {
					fromTop.Add(1)
				}
				return false
			})
			n.open()
			n.AwaitIndexed(append(wanted, inactive)...)
			n.awaitCrawl("is done", func(s api.CrawlSource) bool { return s.State == "done" && s.Passes == 1 })
			require.Nil(t, n.Records(unwanted.DID))
			n.restart()
			n.awaitCrawl("stays done", func(s api.CrawlSource) bool { return s.State == "done" })
			require.Zero(t, fromTop.Load())

			late := withRecords(host, net, signal, 1)
			n.Admin("DELETE", "/crawler/cursors", `{"key": %q}`, lister.URL())
			n.AwaitIndexed(late)
			n.Admin("PATCH", "/filter", `{"signals": {%q: true}}`, things)
			n.AwaitIndexed(unwanted)

			n.options = append(n.options, func(s *setup) { s.timing.Repeat = time.Second })
			n.restart()
			n.awaitCrawl("repeats", func(s api.CrawlSource) bool { return s.Passes > 2 })
		})
	}
}

func TestCrawlPausesWhileTheQueueIsLong(t *testing.T) {
	net := network(t)
	var pages atomic.Int64
	endless := simnet.Serve(func(w http.ResponseWriter, _ *http.Request) {
		page := api.RepoPage{Paged: api.Paged{Cursor: fmt.Sprint(pages.Add(1))}}
		for i := range 1000 {
			page.Repos = append(page.Repos, api.ListedRepo{DID: fmt.Sprintf("did:plc:%s-%d", page.Cursor, i)})
		}
		simnet.Reply(w, http.StatusOK, page)
	})
	defer endless.Close()
	n := start(t, net, indexing(oneApp))
	n.Admin("PATCH", "/ingestion", `{"backfill": false}`)
	n.Admin("POST", "/crawler/sources", `{"url": %q}`, endless.URL())
	n.awaitCrawl("waits", func(s api.CrawlSource) bool { return s.State == "waiting" })
	require.Equal(t, int64(10_000), n.Stats().Index.Queued)
}

func TestCrawlerSaysWhatItCannotDo(t *testing.T) {
	net := network(t)
	n := start(t, net, indexing(api.Filter{}, net.NewRelay().URL()))
	require.Contains(t, n.awaitCrawl("is idle", func(s api.CrawlSource) bool { return s.State == "idle" }).Note, "no signals")
	n.Admin("PATCH", "/filter", `{"signals": ["my.app.*"]}`)
	n.Admin("GET", "/crawler/sources", "").Is(200, "wildcard my.app.*")
	testclient.Eventually(t, "both are logged", func() bool { return n.logs.FilterMessage("a crawler source is limited").Len() == 2 })
}

// A relay lists only the accounts that it has seen, so a PDS is a source too.
func TestCrawlerSources(t *testing.T) {
	first, live, _ := relayOf(t, indexing(oneApp))
	host := live.Home()
	live.Publish(live.Commit(simnet.Put(signal+"/a", "a")))
	first.AwaitIndexed(live)
	silent := withRecords(host, first.net, signal, 1)

	second := start(t, first.net, indexing(oneApp, first.Base))
	second.AwaitIndexed(live)
	require.Nil(t, second.Records(silent.DID))
	second.Do("POST", "/admin/crawler/sources", `{"url": "localhost:1", "mode": "guess"}`).Is(400, "mode")
	second.Admin("POST", "/crawler/sources", `{"url": %q, "mode": "relay"}`, host.URL()).Is(201)
	second.AwaitIndexed(silent)

	second.Admin("DELETE", "/crawler/sources", `{"url": %q}`, first.Base)
	second.Do("DELETE", "/admin/crawler/sources?url="+first.Base, "").Is(404)
	second.restart()
	second.Admin("GET", "/crawler/sources", "").Is(200, first.Base+`","mode":"by_collection","persisted":false`, host.URL()+`","mode":"list_repos","persisted":true`)
}
