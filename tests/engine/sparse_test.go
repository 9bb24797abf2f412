package engine_test

import (
	"fmt"
	"maps"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/crawler"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// In the order of their keys. The first and the last are large.
const (
	bulkBefore = "app.bulk.item"
	fewNotes   = "app.few.note"
	fewTags    = "app.few.tag"
	bulkAfter  = "app.fewer.item"
)

// keeping indexes some collections, or all, of the accounts that are added by hand.
func keeping(strategy crawler.Strategy, collections ...string) option {
	return func(s *setup) {
		indexing(api.Filter{Collections: collections})(s)
		s.Index.Backfill = strategy
	}
}

// lopsided makes an account with 30 notes and 5 tags between two collections of bulk records each.
func lopsided(net *simnet.Network, host *simnet.Host, bulk int) *simnet.Account {
	var writes []simnet.Write
	for collection, n := range map[string]int{bulkBefore: bulk, fewNotes: 30, fewTags: 5, bulkAfter: bulk} {
		for i := range n {
			writes = append(writes, simnet.Put(fmt.Sprintf("%s/%05d", collection, i), fmt.Sprint("record ", i)))
		}
	}
	a := net.NewAccount(host, plain)
	a.Commit(writes...)
	return a
}

// requireKept waits until the account is synced, and requires exactly its records under the prefixes.
func (n *node) requireKept(a *simnet.Account, prefixes ...string) {
	n.T.Helper()
	want := a.Records()
	maps.DeleteFunc(want, func(path, _ string) bool {
		return !slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(path, prefix) })
	})
	n.awaitState(a, "synced")
	soon(func() bool { return maps.Equal(want, n.Records(a.DID)) })
	require.Equal(n.T, want, n.Records(a.DID))
}

// syncCalls counts a host's requests by the last part of their method.
type syncCalls struct {
	mu     sync.Mutex
	counts map[string]int
}

// watchCalls counts requests, and lets answer take some over. It is told which of its method each is, from 1.
func watchCalls(h *simnet.Host, answer func(w http.ResponseWriter, r *http.Request, method string, nth int) bool) *syncCalls {
	c := &syncCalls{counts: map[string]int{}}
	h.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		method := strings.TrimPrefix(path.Ext(r.URL.Path), ".")
		c.mu.Lock()
		c.counts[method]++
		nth := c.counts[method]
		c.mu.Unlock()
		return answer != nil && answer(w, r, method, nth)
	})
	return c
}

func (c *syncCalls) of(method string) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.counts[method]
}

func TestBackfillTakesTheCheaperWay(t *testing.T) {
	for name, c := range map[string]struct {
		strategy     crawler.Strategy
		bulk         int
		collections  []string
		kept         []string
		exports, top int
	}{
		"one collection":        {crawler.Auto, 3000, []string{fewNotes}, []string{fewNotes}, 0, 12},
		"a prefix":              {crawler.Auto, 3000, []string{"app.few.*"}, []string{"app.few."}, 0, 12},
		"one that it lacks":     {crawler.Auto, 3000, []string{"app.few.other", "zz.*"}, nil, 0, 12},
		"most of it":            {crawler.Auto, 1000, []string{bulkBefore, bulkAfter}, []string{bulkBefore, bulkAfter}, 1, 4},
		"a small repository":    {crawler.Auto, 2, []string{fewNotes}, []string{fewNotes}, 1, 2},
		"everything":            {crawler.Sparse, 100, nil, []string{""}, 1, 0},
		"sparse, though dearer": {crawler.Sparse, 2000, []string{"app.*"}, []string{""}, 0, 70},
		"full, though dearer":   {crawler.Full, 3000, []string{fewNotes}, []string{fewNotes}, 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			a := lopsided(net, net.NewPDS(), c.bulk)
			calls := watchCalls(a.Home(), nil)
			n := start(t, net, keeping(c.strategy, c.collections...))
			n.track(a)
			n.requireKept(a, c.kept...)
			require.Equal(t, c.exports, calls.of("getRepo"))
			require.LessOrEqual(t, calls.of("getRecord")+calls.of("getBlocks"), c.top)
			stats := n.Stats().Index
			require.Equal(t, int64(1-c.exports), stats.SparseBackfills)
			require.Zero(t, stats.Failures+stats.SparseFallbacks)
		})
	}
}

func TestSparseBackfillFollowsSignalsFiltersAndReloads(t *testing.T) {
	net := network(t)
	a := lopsided(net, net.NewPDS(), 200)
	calls := watchCalls(a.Home(), nil)
	options := func(strategy crawler.Strategy) option {
		return func(s *setup) {
			indexing(api.Filter{Signals: []string{fewTags}, Collections: []string{fewNotes}}, "list_repos::"+a.Home().URL())(s)
			s.Index.Backfill = strategy
		}
	}
	n := start(t, net, options(crawler.Sparse))
	testclient.Eventually(t, "a signal that is not kept has it tracked", func() bool { return n.Records(a.DID) != nil })
	n.requireKept(a, fewNotes)

	a.Commit(simnet.Delete(fewNotes+"/00000"), simnet.Delete(fewNotes+"/00029"), simnet.Put(fewNotes+"/00007", "changed"))
	n.Admin("POST", "/repos/resync", "%s", a.DID)
	n.requireKept(a, fewNotes)
	n.Admin("PATCH", "/filter", `{"collections": [%q]}`, fewTags)
	n.requireKept(a, fewTags)
	require.Zero(t, calls.of("getRepo"))

	n.reload(options(crawler.Full))
	n.Admin("POST", "/repos/resync", "%s", a.DID)
	testclient.Eventually(t, "it is exported", func() bool { return calls.of("getRepo") > 0 })
	n.requireKept(a, fewTags)
}

func TestHostThatWithholdsOrSwapsIsCaught(t *testing.T) {
	// A lie is told about the subtrees and records that are asked for.
	type lie func(w http.ResponseWriter, blocks []car.Block)
	emptyNode := []byte("\xa2ae\x80al\xf6")
	for name, c := range map[string]struct {
		reason string
		lie    lie
	}{
		"left out": {"truncated", func(w http.ResponseWriter, blocks []car.Block) { simnet.SendBlocks(w, blocks[1:]) }},
		"denied": {"truncated", func(w http.ResponseWriter, _ []car.Block) {
			simnet.Reply(w, http.StatusBadRequest, object{"error": "NotFound"})
		}},
		"swapped under its own hash": {"truncated", func(w http.ResponseWriter, blocks []car.Block) {
			simnet.SendBlocks(w, append(blocks[1:], car.Block{CID: car.Sum(emptyNode), Data: emptyNode}))
		}},
		"swapped under the true hash": {"bad_block", func(w http.ResponseWriter, blocks []car.Block) {
			simnet.SendBlocks(w, append(blocks[1:], car.Block{CID: blocks[0].CID, Data: emptyNode}))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			a := lopsided(net, net.NewPDS(), 200)
			n := start(t, net, keeping(crawler.Sparse, fewNotes))
			n.track(a)
			n.requireKept(a, fewNotes)
			indexed := n.Records(a.DID)

			a.Commit(simnet.Delete(fewNotes+"/00003"), simnet.Put(fewNotes+"/new", "new"))
			var exports atomic.Bool
			watchCalls(a.Home(), func(w http.ResponseWriter, r *http.Request, method string, _ int) bool {
				switch {
				case method == "getRepo" && !exports.Load():
					w.WriteHeader(http.StatusForbidden)
				case method == "getBlocks":
					blocks, _ := a.Blocks(r.URL.Query())
					c.lie(w, blocks)
				default:
					return false
				}
				return true
			})
			n.Admin("POST", "/repos/resync", "%s", a.DID)
			n.awaitRejection(a, c.reason)
			n.awaitState(a, "partial")
			require.Equal(t, indexed, n.Records(a.DID))

			exports.Store(true)
			n.Admin("POST", "/repos/resync", "%s", a.DID)
			n.requireKept(a, fewNotes)
			stats := n.Stats().Index
			require.Equal(t, int64(1), stats.SparseBackfills)
			require.Positive(t, stats.SparseFallbacks)
			require.Equal(t, c.reason, n.logs.FilterMessageSnippet("a sparse backfill failed").All()[0].ContextMap()["reason"])
		})
	}
}

// A whole tree that lacks a record is sound, and only its commit gives it away.
func TestWalkNeedsACurrentSignedRoot(t *testing.T) {
	for reason, spoil := range map[string]func(*node, *simnet.Account){
		"bad_signature": func(n *node, a *simnet.Account) {
			a.Commit(simnet.Delete(fewNotes + "/00003"))
			a.RotateKey()
			a.Publish(a.Identity())
			n.AwaitRead(a.Home())
			a.Home().Refuse("getRepo?", http.StatusForbidden)
		},
		"old_sync": func(n *node, a *simnet.Account) {
			old := a.Proof(fewNotes + "/-")
			a.Publish(a.Commit(simnet.Put(fewNotes+"/new", "new")))
			n.requireKept(a, fewNotes)
			var proof car.File
			require.NoError(n.T, proof.Parse(old))
			answerWith(a.Home(), map[string]http.HandlerFunc{
				"getRecord": serveBytes(old),
				"getRepo":   func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) },
				"getLatestCommit": func(w http.ResponseWriter, _ *http.Request) {
					simnet.Reply(w, http.StatusOK, object{"cid": proof.Root.String()})
				},
			})
		},
	} {
		t.Run(reason, func(t *testing.T) {
			net := network(t)
			a := lopsided(net, net.NewPDS(), 50)
			n := start(t, net, pds(a.Home()), keeping(crawler.Sparse, fewNotes))
			n.track(a)
			n.requireKept(a, fewNotes)
			n.AwaitConnected(1)
			spoil(n, a)
			indexed := n.Records(a.DID)
			n.Admin("POST", "/repos/resync", "%s", a.DID)
			n.awaitRejection(a, reason)
			require.Equal(t, indexed, n.Records(a.DID))
		})
	}
}

func TestRepositoryThatChangesDuringAWalk(t *testing.T) {
	for name, c := range map[string]struct{ changes, exports int }{"a few times": {3, 0}, "without end": {1000, 1}} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			a := lopsided(net, net.NewPDS(), 200)
			calls := watchCalls(a.Home(), func(_ http.ResponseWriter, _ *http.Request, method string, nth int) bool {
				if method == "getBlocks" && nth <= c.changes {
					writes := []simnet.Write{simnet.Put(fmt.Sprint(fewNotes, "/new", nth), "new")}
					for i := range 30 { // which replaces every block that may be asked for
						writes = append(writes, simnet.Put(fmt.Sprintf("%s/%05d", fewNotes, i), fmt.Sprint(nth, i)))
					}
					a.Commit(writes...)
				}
				return false
			})
			n := start(t, net, keeping(crawler.Sparse, fewNotes))
			n.track(a)
			n.awaitState(a, "synced")
			n.requireKept(a, fewNotes)
			require.Equal(t, c.exports, calls.of("getRepo"))
			require.Greater(t, calls.of("getRecord"), 1)
			require.Less(t, calls.of("getBlocks"), 30)
			require.Zero(t, n.Stats().Index.Failures)
		})
	}
}

// The host keeps old blocks, so the walk ends at a commit that the firehose has passed.
func TestWalkDoesNotUndoLiveCommits(t *testing.T) {
	net := network(t)
	a := lopsided(net, net.NewPDS(), 50)
	var old car.File
	require.NoError(t, old.Parse(a.CAR()))
	began, finish := make(chan struct{}), make(chan struct{})
	calls := watchCalls(a.Home(), func(w http.ResponseWriter, r *http.Request, method string, nth int) bool {
		if method != "getBlocks" {
			return false
		}
		if nth == 1 {
			close(began)
			<-finish
		}
		simnet.SendBlocks(w, slices.DeleteFunc(slices.Clone(old.Blocks), func(b car.Block) bool {
			return !slices.Contains(r.URL.Query()["cids"], b.CID.String())
		}))
		return true
	})
	n := start(t, net, pds(a.Home()), keeping(crawler.Sparse, fewNotes))
	n.AwaitConnected(1)
	n.track(a)
	<-began
	a.Publish(a.Commit(simnet.Delete(fewNotes+"/00003"), simnet.Put(fewNotes+"/00004", "changed"), simnet.Put(fewNotes+"/new", "new")))
	awaitIndexCaughtUp(n, a.Home())
	close(finish)
	n.requireKept(a, fewNotes)
	require.Zero(t, calls.of("getRepo"))
}

// Bridgy Fed refuses exports with a bare 429, and its getRecord brings no commit.
func TestWalkCompletesWhatAHostWillNotExport(t *testing.T) {
	for _, status := range []int{http.StatusBadRequest, http.StatusTooManyRequests} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			net := network(t)
			host := net.NewPDS()
			a, b := lopsided(net, host, 200), lopsided(net, host, 1)
			calls := watchCalls(host, func(w http.ResponseWriter, _ *http.Request, method string, _ int) bool {
				switch record := simnet.Put(fewNotes+"/any", "any").Record; method {
				case "getRepo":
					w.WriteHeader(status)
				case "getRecord":
					_, _ = w.Write(car.Encode(car.Sum(record), car.Block{CID: car.Sum(record), Data: record}))
				default:
					return false
				}
				return true
			})
			n := start(t, net, keeping(crawler.Full))
			n.track(a)
			n.awaitState(a, "partial")
			require.Zero(t, calls.of("getBlocks"))

			n.reload(keeping(crawler.Auto))
			n.Admin("POST", "/repos/resync", "%s", a.DID)
			n.requireKept(a, "")
			require.Nil(t, n.Repo(a.DID).LastRejection)
			failures := n.Stats().Index.Failures
			n.track(b)
			n.requireKept(b, "")
			require.Equal(t, failures, n.Stats().Index.Failures, "the host is not paused for each account")
		})
	}
}

func TestHostWithoutBlocksIsNotAskedForEachAccount(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	calls := watchCalls(host, func(w http.ResponseWriter, _ *http.Request, method string, _ int) bool {
		if method == "getBlocks" {
			w.WriteHeader(http.StatusNotImplemented)
		}
		return method == "getBlocks"
	})
	n := start(t, net, keeping(crawler.Auto, fewNotes), func(s *setup) { s.timing.Retry = time.Second })
	for range 3 {
		a := lopsided(net, host, 1500)
		n.track(a)
		n.requireKept(a, fewNotes)
	}
	require.Equal(t, []int{1, 1, 3}, []int{calls.of("getRecord"), calls.of("getBlocks"), calls.of("getRepo")})
	require.Zero(t, n.Stats().Index.Failures)
}

func TestWalkObeysARateLimit(t *testing.T) {
	// A walk that was optional gives way to the export, which has a limit of its own.
	for strategy, exports := range map[crawler.Strategy]int{crawler.Sparse: 0, crawler.Auto: 1} {
		t.Run(fmt.Sprint(strategy), func(t *testing.T) {
			net := network(t)
			a := lopsided(net, net.NewPDS(), 1500)
			var until, early atomic.Int64
			calls := watchCalls(a.Home(), func(w http.ResponseWriter, _ *http.Request, method string, nth int) bool {
				if time.Now().UnixNano() < until.Load() {
					early.Add(1)
				}
				if method != "getBlocks" || nth != 2 {
					return false
				}
				until.Store(time.Now().Add(time.Second).UnixNano())
				w.Header().Set("Retry-After", "1")
				w.WriteHeader(http.StatusTooManyRequests)
				return true
			})
			n := start(t, net, keeping(strategy, fewNotes), func(s *setup) { s.timing.Retry = 200 * time.Millisecond })
			n.track(a)
			n.requireKept(a, fewNotes)
			require.NotZero(t, until.Load())
			require.Zero(t, early.Load())
			require.Equal(t, exports, calls.of("getRepo"))
			require.Equal(t, 1, calls.of("getRecord"))
		})
	}
}

// With a budget that hardly refills, a crawl goes on with exports and does not wait.
func TestWalksKeepToTheHostsBudget(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	for range 250 {
		withRecords(host, net, fewNotes, 1)
	}
	calls := watchCalls(host, nil)
	n := start(t, net, indexing(api.Filter{Mode: api.ModeFull, Collections: []string{fewNotes}}, host.URL()), func(s *setup) { s.timing.Retry = time.Hour })
	testclient.Eventually(t, "all are fetched", func() bool { return n.Stats().Index.Records == 250 })
	require.LessOrEqual(t, calls.of("getRecord")+calls.of("getBlocks"), 200)
	require.Positive(t, calls.of("getBlocks"))
	require.Positive(t, calls.of("getRepo"))
}
