package engine_test

import (
	"bytes"
	"net/http"
	"net/url"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/repo"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// The large hosts name a missing repository NotFound, not RepoNotFound.
func TestMissingRepoUnderAnotherErrorName(t *testing.T) {
	t.Parallel()
	gone := func(name string, calls *atomic.Int64) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			calls.Add(1)
			simnet.Reply(w, http.StatusBadRequest, object{"error": name, "message": "Repo not found"})
		}
	}
	for _, name := range []string{"RepoNotFound", "NotFound"} {
		t.Run(name+"/backfill ends", func(t *testing.T) {
			net := network(t)
			host := net.NewPDS()
			a := withRecords(host, net, things, 2)
			var calls atomic.Int64
			answerWith(host, map[string]http.HandlerFunc{"getRepo": gone(name, &calls)})
			n := start(t, net, pds(host), indexing(oneApp))
			n.track(a)
			settled := soon(func() bool { return n.Repo(a.DID).Index.State == "inactive" })
			require.True(t, settled, "after %d getRepo calls: %s", calls.Load(), stateOf(n, a))
			require.LessOrEqual(t, calls.Load(), int64(2))
		})
		t.Run(name+"/deleted records are purged", func(t *testing.T) {
			n, a, _ := relayOf(t, indexing(everything))
			a.Publish(a.Post("to be forgotten"))
			n.AwaitIndexed(a)
			var calls atomic.Int64
			answerWith(a.Home(), map[string]http.HandlerFunc{"getRepo": gone(name, &calls), "getRepoStatus": gone(name, &calls)})
			a.Publish(a.SetStatus("deleted"))
			purged := soon(func() bool { return n.Stats().Index.Records == 0 })
			require.True(t, purged, "after %d calls: %s", calls.Load(), stateOf(n, a))
		})
	}
}

// ListRepos gave rev as a number. The crawler needs only the DIDs.
func TestListedRevIsANumber(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a := withRecords(host, net, things, 1)
	answerWith(host, map[string]http.HandlerFunc{"listRepos": func(w http.ResponseWriter, _ *http.Request) {
		simnet.Reply(w, 200, object{"repos": []any{object{"did": a.DID, "head": car.Sum(nil).String(), "rev": 4711, "active": true}}})
	}})
	n := start(t, net, indexing(everything, host.URL()))
	require.True(t, inSync(n, a), n.Admin("GET", "/crawler/sources", "").Body)
}

// Accounts with no commit in listRepos, as server and as client.
func TestListedAccountWithoutACommit(t *testing.T) {
	n, a, out := relayOf(t)
	for range 5 {
		out.passes(a.Home(), n.net.NewAccount(a.Home(), plain).SetStatus(""))
	}
	var listed []api.ListedRepo
	for cursor, first := "", true; first || cursor != ""; first = false {
		page := testclient.Get[api.RepoPage](n.Client, testclient.Sync("listRepos?limit=1&cursor=")+cursor)
		listed, cursor = append(listed, page.Repos...), page.Cursor
	}
	require.Len(t, listed, 1)
	require.NotEmpty(t, listed[0].Head)

	b, c := withRecords(a.Home(), n.net, things, 1), withRecords(a.Home(), n.net, things, 1)
	lister := n.net.NewRelay()
	answerWith(lister, map[string]http.HandlerFunc{"listRepos": func(w http.ResponseWriter, _ *http.Request) {
		simnet.Reply(w, 200, object{"cursor": nil, "repos": []any{
			object{"did": b.DID, "head": "", "rev": "", "active": true}, object{"did": "", "head": "", "rev": ""},
			object{"did": c.DID, "head": nil, "rev": nil, "active": true, "status": nil},
		}})
	}})
	start(t, n.net, indexing(everything, lister.URL())).AwaitIndexed(b, c)
}

// An export in another order, with the commit last, repeats and leftovers.
func TestExportInStorageOrder(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a := withRecords(host, net, things, 60)
	var old, current car.File
	require.NoError(t, old.Parse(bytes.Clone(a.CAR())))
	a.Commit(simnet.Delete(things+"/00007"), simnet.Put(things+"/00008", "changed"))
	require.NoError(t, current.Parse(bytes.Clone(a.CAR())))
	head, _ := current.Get(current.Root)
	rest := slices.DeleteFunc(current.Blocks, func(b car.Block) bool { return b.CID == current.Root })
	answerWith(host, map[string]http.HandlerFunc{"getRepo": serveBytes(car.Encode(current.Root, append(slices.Concat(old.Blocks, rest), car.Block{CID: current.Root, Data: head})...))})
	n := start(t, net, indexing(oneApp))
	n.track(a)
	n.AwaitIndexed(a)
}

// An imported repository still names the DID that it came from.
func TestImportedCommitNamesAnotherDID(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	donor, a := withRecords(host, net, things, 3), withRecords(host, net, things, 3)
	foreign := func(c *repo.Commit) { c.DID = string(donor.DID) }
	export, _, _ := resignCAR(t, a, a.CAR(), foreign)
	answerWith(host, map[string]http.HandlerFunc{"getRepo": serveBytes(export)})
	n := start(t, net, pds(host), indexing(everything))
	out := n.expecting()
	out.passes(host, a.SetStatus(""))
	host.Emit(resign(t, a, a.Sync(), foreign))
	n.AwaitRejected("commit_mismatch", 1)
	time.Sleep(500 * time.Millisecond)
	require.Zero(t, n.Stats().Index.Records)

	host.Intercept(nil)
	out.passes(host, a.Post("its own first commit"))
	n.AwaitIndexed(a)
	require.Empty(t, n.Records(donor.DID))
}

// Rare but valid record keys.
func TestRareRecordKeys(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	n.AwaitIndexed(a)
	feed := n.Listen("/subscribe?wantedCollections=" + things)
	keys := []string{"a~b", "~", "Z", "pre:fix", "_", "-", "...", "ordinary"}
	for _, key := range keys {
		out.passes(a.Home(), a.Commit(simnet.Put(things+"/"+key, key)))
	}
	require.Equal(t, keys, rkeys(t, feed.Await(len(keys))))
	n.AwaitIndexed(a)
	for _, key := range keys {
		n.Do("GET", "/xrpc/com.atproto.repo.getRecord?repo="+string(a.DID)+"&collection="+things+"&rkey="+url.QueryEscape(key), "").Is(200)
	}
	second := start(t, n.net, indexing(oneApp))
	second.track(a)
	second.AwaitIndexed(a)
}

func TestKeyThatIsNoRecordPathCostsOnlyItself(t *testing.T) {
	net := network(t)
	a := withRecords(net.NewPDS(), net, things, 3)
	want := a.Records()
	a.Commit(simnet.Put("nocollection/x", "a"), simnet.Put(things+"/..", "b"), simnet.Put(things+"/00001/deeper", "c"))
	n := start(t, net, indexing(oneApp))
	n.track(a)
	n.awaitState(a, "synced")
	require.Equal(t, want, n.Records(a.DID))
	require.Equal(t, int64(3), n.Stats().Index.SkippedRecords)
}

// Bridgy Fed names no rev in getRepoStatus, and soon stops exporting a repository.
func TestAuditOfAHostThatNamesNoRevNeedsNoExport(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything), func(s *setup) { s.timing.Repeat = 100 * time.Millisecond })
	out.passes(a.Home(), a.Post("hello"))
	n.AwaitIndexed(a)
	n.awaitState(a, "synced")
	var audits, exports atomic.Int64
	rev := a.Sync().Sync.Rev
	answerWith(a.Home(), map[string]http.HandlerFunc{
		"getRepoStatus": func(w http.ResponseWriter, _ *http.Request) {
			simnet.Reply(w, 200, object{"did": a.DID, "active": true})
		},
		"getLatestCommit": func(w http.ResponseWriter, _ *http.Request) {
			audits.Add(1)
			simnet.Reply(w, 200, object{"rev": rev})
		},
		"getRepo": func(http.ResponseWriter, *http.Request) { exports.Add(1) },
	})
	testclient.Eventually(t, "it is audited", func() bool { return audits.Load() >= 3 })
	require.Zero(t, exports.Load())
}
