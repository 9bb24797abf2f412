package engine_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// The operator adds a collection while the PDS rate-limits downloads. A proved
// delete that continues the chain then arrives.
func TestDeleteIsAppliedWhileARefetchWaits(t *testing.T) {
	n, a, out := relayOf(t, indexing(api.Filter{Mode: api.ModeFull, Collections: []string{things}}))
	out.passes(a.Home(), a.Commit(simnet.Put(things+"/regret", "delete me")))
	n.AwaitIndexed(a)
	testclient.Eventually(t, "synced", func() bool { return n.Repo(a.DID).Index.State == "synced" })

	refuseDownloads(a.Home(), http.StatusTooManyRequests)
	n.Admin("PATCH", "/filter", `{"collections": [%q, %q]}`, things, signal)
	n.awaitRejection(a, "rate_limited")
	out.passes(a.Home(), a.Commit(simnet.Delete(things+"/regret")), a.Commit(simnet.Put(things+"/new", "hello")))
	awaitIndexCaughtUp(n, a.Home())
	get := "/xrpc/com.atproto.repo.getRecord?repo=" + string(a.DID) + "&collection=" + things + "&rkey="
	gone, fresh := n.Do("GET", get+"regret", ""), n.Do("GET", get+"new", "")
	gone.Is(http.StatusBadRequest, "RecordNotFound")
	fresh.Is(http.StatusOK, "hello")
}

// A PDS suspends an account, and the event that lifts that falls in a gap.
func TestAuditFindsALiftedSuspension(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything), func(s *setup) { s.timing.Repeat = 200 * time.Millisecond })
	out.passes(a.Home(), a.Post("hello"))
	n.AwaitIndexed(a)
	out.passes(a.Home(), a.SetStatus("takendown"))
	n.AwaitIndexed(a)
	var asked atomic.Int64
	a.Home().Intercept(func(http.ResponseWriter, *http.Request) bool { asked.Add(1); return false })
	a.SetStatus("")
	n.Admin("POST", "/repos/resync", `{"did": %q}`, a.DID)
	back := soon(func() bool { return n.Records(a.DID) != nil })
	require.True(t, back, "still hidden after its audits and a resync; requests to the PDS: %d", asked.Load())
}

// An account's first signal is in a part of the log that the index never read.
func TestAccountFirstSeenInAnIndexGapIsTracked(t *testing.T) {
	small := func(s *setup) { s.Retention.Bytes = 64 << 10 }
	n, old, out := relayOf(t, indexing(oneApp), small)
	host := old.Home()
	out.passes(host, old.Commit(simnet.Put(signal+"/1", "x")))
	n.AwaitIndexed(old)
	time.Sleep(300 * time.Millisecond)

	n.reload(pds(host), small)
	user, joined := host.Join(plain)
	out.also(joined...)
	out.passes(host, user.Commit(simnet.Put(signal+"/1", "x")))
	for range 8 {
		out.passes(host, old.Post(strings.Repeat("x", 20_000)))
	}
	testclient.Eventually(t, "the log is pruned", func() bool { return n.Stats().Log.OldestSeq > 11 })
	n.reload(pds(host), indexing(oneApp), small)
	n.AwaitIndexed(old)
	require.True(t, soon(func() bool { return n.Records(user.DID) != nil }), "the relay verified its signal, and it is never tracked")
}

// An account's signal is refused at the account limit. It is later admitted, with a #sync.
func TestAdmittedAccountWithASignalIsTracked(t *testing.T) {
	n, first, out := relayOf(t, indexing(oneApp), defaultTier("1000000/0/0/0/1"))
	host := first.Home()
	user, _ := host.Join(plain)
	host.Emit(user.Commit(simnet.Put(signal+"/1", "x")))
	n.AwaitRead(host)
	n.Admin("PUT", "/pds/tiers", `{"host": %q, "tier": "trusted"}`, host.Name())
	require.Equal(t, []string{"#identity", "throttled", "active", "#sync"}, story(out.Feed, user, 4))
	require.True(t, soon(func() bool { return n.Records(user.DID) != nil }), "the #sync tells consumers to fetch it, and the index does not")
}

// After a move, the former PDS still serves its old copy as active.
func TestFormerPDSKeepsAnActiveCopy(t *testing.T) {
	t.Parallel()
	for _, announced := range []bool{true, false} {
		t.Run(fmt.Sprint("identity event seen=", announced), func(t *testing.T) {
			net := network(t)
			former, home, upstream := net.NewPDS(), net.NewPDS(), net.NewRelay()
			a := withRecords(former, net, things, 3)
			n := start(t, net, relay(upstream), indexing(everything))
			n.AwaitConnected(1)
			upstream.Emit(a.Post("before"))
			n.AwaitIndexed(a)
			rev := a.Sync().Sync.Rev
			answerWith(former, map[string]http.HandlerFunc{"getRepo": serveBytes(a.CAR()), "getRepoStatus": func(w http.ResponseWriter, _ *http.Request) {
				simnet.Reply(w, 200, api.RepoStatus{DID: string(a.DID), Active: true, Rev: rev})
			}})
			if a.Move(home); announced {
				upstream.Emit(a.Identity())
			}
			a.Post("during the move")
			upstream.Emit(a.Post("after"))
			require.True(t, inSync(n, a), stateOf(n, a))
		})
	}
}

// A record that returns to earlier content is left out of the commit's blocks.
func TestRevertedRecordIsLeftOut(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	first := simnet.Put("app.bsky.actor.profile/self", "one")
	out.passes(a.Home(), a.Commit(first), a.Commit(simnet.Put(first.Path, "two")))
	n.AwaitIndexed(a)
	a.Publish(a.Commit(first).EditBlocks(func(blocks []car.Block) []car.Block {
		return slices.DeleteFunc(blocks, func(b car.Block) bool { return b.CID == car.Sum(first.Record) })
	}))
	n.awaitRejection(a, "missing_record")
	out.passes(a.Home(), a.Post("later"))
	require.True(t, inSync(n, a), stateOf(n, a))
}

// Queries about an account that is deleted and tombstoned.
func TestQueriesAboutATombstonedAccount(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	out.passes(a.Home(), a.Post("x"))
	n.AwaitIndexed(a)
	n.net.SetDocument(a.DID, nil)
	out.passes(a.Home(), a.SetStatus("deleted"))
	n.Do("GET", testclient.Sync("getLatestCommit?did=")+string(a.DID), "").Is(400, "RepoNotFound")
	n.Do("GET", testclient.Sync("getRepo?did=")+string(a.DID), "").Is(400, "RepoNotFound")
	n.Do("GET", testclient.Sync("getRepoStatus?did=")+string(a.DID), "").Is(200, `"deleted"`)
	require.True(t, soon(func() bool { return n.Stats().Index.Records == 0 }))
}

func (n *node) awaitState(a *simnet.Account, state string) {
	n.T.Helper()
	reached := soon(func() bool { ix := n.Repo(a.DID).Index; return ix != nil && ix.State == state })
	require.True(n.T, reached, "it is not %s: %s", state, stateOf(n, a))
}

// refuseDownloads refuses exports, and the requests of a sparse backfill.
func refuseDownloads(h *simnet.Host, status int) {
	refuse := func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "<html>no</html>", status) }
	answerWith(h, map[string]http.HandlerFunc{"getRepo": refuse, "getRecord": refuse, "getBlocks": refuse})
}

func TestHostThatRefusesExportsIsPartial(t *testing.T) {
	for _, status := range []int{http.StatusBadRequest, http.StatusTooManyRequests} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			net := network(t)
			a := withRecords(net.NewPDS(), net, things, 2)
			refuseDownloads(a.Home(), status)
			n := start(t, net, pds(a.Home()), indexing(everything), func(s *setup) { s.timing.Retry = 2 * time.Millisecond })
			fresh := simnet.Put(things+"/new", "new")
			a.Publish(a.Commit(fresh, simnet.Delete(things+"/00000")))
			n.awaitState(a, "partial")
			require.Equal(t, simnet.Records{fresh.Path: a.Records()[fresh.Path]}, n.Records(a.DID))
			list := "/xrpc/com.atproto.repo.listRecords?collection=" + things + "&repo=" + string(a.DID)
			require.Equal(t, "partial", n.Do("GET", list, "").Header.Get("Hydrant-Repo-State"))

			a.Home().Intercept(nil)
			a.Publish(a.Post("it exports again"))
			n.awaitState(a, "synced")
			n.AwaitIndexed(a)
			require.Empty(t, n.Do("GET", list, "").Header.Get("Hydrant-Repo-State"))
		})
	}
}

// The first export is made before a record is deleted, and arrives after that.
func TestOlderExportDoesNotBringBackADeletedRecord(t *testing.T) {
	net := network(t)
	a := withRecords(net.NewPDS(), net, things, 3)
	export, finish := a.CAR(), make(chan struct{})
	onGetRepo(a.Home(), func(w http.ResponseWriter, _ *http.Request) bool {
		<-finish
		_, _ = w.Write(export)
		return true
	})
	n := start(t, net, pds(a.Home()), indexing(everything))
	a.Publish(a.Commit(simnet.Delete(things+"/00000"), simnet.Put(things+"/00001", "changed")))
	awaitIndexCaughtUp(n, a.Home())
	close(finish)
	n.awaitState(a, "synced")
	require.Equal(t, a.Records(), n.Records(a.DID))
}

func TestAuditFindsATombstone(t *testing.T) {
	for _, status := range []int{http.StatusNotFound, http.StatusGone} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			n, a, out := relayOf(t, indexing(everything), func(s *setup) { s.timing.Repeat = 200 * time.Millisecond })
			out.passes(a.Home(), a.Post("hello"))
			n.AwaitIndexed(a)
			n.net.PLC.Refuse(a.DID.Identifier(), status)
			testclient.Eventually(t, "it is purged", func() bool { return n.Stats().Index.Records == 0 })
			require.Equal(t, api.StatusDeleted, n.Repo(a.DID).Status)
		})
	}
}

func TestForgottenRevLetsALowerOneIn(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	out.passes(a.Home(), a.Commit(simnet.Put(things+"/a", "a"), simnet.Put(things+"/b", "b")))
	n.awaitState(a, "synced")
	n.AwaitIndexed(a)
	a.Commit(simnet.Delete(things+"/a"), simnet.Put(things+"/b", "changed"))
	export, _, low := resignCAR(t, a, a.CAR(), withRev("2222222222322"))
	answerWith(a.Home(), map[string]http.HandlerFunc{"getRepo": serveBytes(export)})
	n.Admin("POST", "/repos/resync", `{"did": %q}`, a.DID)
	n.awaitRejection(a, "old_sync")

	ix, _ := n.engine.Load().Index()
	require.NoError(t, ix.ForgetRev(a.DID))
	n.AwaitIndexed(a)
	require.Equal(t, low, n.Repo(a.DID).Index.Rev)
}

func TestAccountThatIsDeletedUnderATakedownIsPurged(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	out.passes(a.Home(), a.Post("hello"))
	n.AwaitIndexed(a)
	n.Admin("PUT", "/takedowns", `{"did": %q}`, a.DID)
	a.Publish(a.SetStatus("deleted"))
	require.True(t, soon(func() bool { return n.Stats().Index.Records == 0 }), stateOf(n, a))
}
