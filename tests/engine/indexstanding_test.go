package engine_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// delayed is a method whose first answer waits until it is released. The host answers later calls itself.
type delayed struct {
	calls    atomic.Int64
	released chan struct{}
}

func delay(h *simnet.Host, method string, answer http.HandlerFunc) *delayed {
	d := &delayed{released: make(chan struct{})}
	h.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		if !strings.HasSuffix(r.URL.Path, method) || d.calls.Add(1) > 1 {
			return false
		}
		select {
		case <-d.released:
			answer(w, r)
		case <-r.Context().Done():
		}
		return true
	})
	return d
}

// overtake lets the index read an event between the call and its answer.
func (d *delayed) overtake(n *node, h *simnet.Host, e simnet.Event) {
	n.T.Helper()
	testclient.Eventually(n.T, "the PDS is asked", func() bool { return d.calls.Load() > 0 })
	h.Emit(e)
	awaitIndexCaughtUp(n, h)
	close(d.released)
}

// An account is activated on its new PDS, whose refusal from just before is still on its way.
func TestRefusalDoesNotOutweighLaterEvents(t *testing.T) {
	t.Parallel()
	for _, refusal := range []string{"RepoDeactivated", "RepoNotFound"} {
		for name, event := range map[string]func(*simnet.Account) simnet.Event{
			"#account": func(a *simnet.Account) simnet.Event { return a.SetStatus("") },
			"#commit":  func(a *simnet.Account) simnet.Event { return a.Post("here now") },
		} {
			t.Run(refusal+"/"+name, func(t *testing.T) {
				net := network(t)
				a := withRecords(net.NewPDS(), net, things, 3)
				n := start(t, net, pds(a.Home()), indexing(oneApp))
				export := delay(a.Home(), "getRepo", func(w http.ResponseWriter, _ *http.Request) {
					simnet.Reply(w, http.StatusBadRequest, object{"error": refusal})
				})
				n.track(a)
				export.overtake(n, a.Home(), event(a))
				n.awaitRest()
				require.Equal(t, a.Records(), n.Records(a.DID), stateOf(n, a))
			})
		}
	}
}

// The index has missed the event of an account's return, and the account commits during every download.
func TestBusyAccountReturnsWithOneDownload(t *testing.T) {
	n, a, _ := relayOf(t, indexing(everything))
	n.awaitState(a, "synced")
	a.SetStatus("deactivated")
	n.Admin("POST", "/repos/resync", `{"did": %q}`, a.DID)
	n.awaitState(a, "inactive")

	a.SetStatus("")
	first := a.Post("back")
	export := delay(a.Home(), "getRepo", serveBytes(a.CAR()))
	a.Publish(first)
	export.overtake(n, a.Home(), a.Post("during the download"))
	n.AwaitIndexed(a)
	require.Equal(t, int64(1), export.calls.Load(), "the download was thrown away, as the next would be")
}

// The signals change, and an account writes its first record of the new one while its PDS is asked for its collections.
func TestSignalDuringARecheckKeepsTheAccount(t *testing.T) {
	n, a, out := relayOf(t, indexing(oneApp))
	out.passes(a.Home(), a.Commit(simnet.Put(signal+"/a", "a")))
	n.awaitState(a, "synced")
	described := delay(a.Home(), "describeRepo", func(w http.ResponseWriter, _ *http.Request) {
		simnet.Reply(w, http.StatusOK, object{"collections": []string{signal}})
	})
	n.Admin("PATCH", "/filter", `{"signals": [%q]}`, things)
	described.overtake(n, a.Home(), a.Commit(simnet.Put(things+"/a", "a")))
	n.awaitRest()
	require.Equal(t, a.Records(), n.Records(a.DID), stateOf(n, a))
}

// The index may have the last copy of an account whose PDS is down.
func TestOneDenialAfterOtherFailuresIsNoTombstone(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	out.passes(a.Home(), a.Post("hello"))
	n.AwaitIndexed(a)
	n.awaitState(a, "synced")
	var (
		downloads atomic.Int64
		denied    atomic.Bool
	)
	onGetRepo(a.Home(), func(w http.ResponseWriter, _ *http.Request) bool {
		downloads.Add(1)
		w.WriteHeader(http.StatusBadGateway)
		return true
	})
	n.net.PLC.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		deny := downloads.Load() >= 4 && !denied.Swap(true)
		if deny {
			w.WriteHeader(http.StatusNotFound)
		}
		return deny
	})
	n.Admin("POST", "/repos/resync", `{"did": %q}`, a.DID)
	testclient.Eventually(t, "the denial is dealt with", func() bool { return denied.Load() && (downloads.Load() > 4 || n.Stats().Index.Queued == 0) })
	require.Equal(t, a.Records(), n.Records(a.DID), stateOf(n, a))
}

// An index that is behind reads thousands of events in one transaction, which is held in memory.
func TestBacklogOfStatusFlipsIsBounded(t *testing.T) {
	const records, flips = 200, 100
	n, a, out := relayOf(t, indexing(everything))
	var writes []simnet.Write
	for i := range records {
		writes = append(writes, simnet.Put(fmt.Sprint(things, "/", i), fmt.Sprint(i, strings.Repeat("x", 1000))))
	}
	out.passes(a.Home(), a.Commit(writes...))
	n.AwaitIndexed(a)
	before := n.Stats().Index.HeadID

	n.reload(pds(a.Home()))
	for range flips {
		a.Publish(a.SetStatus("deactivated"), a.SetStatus(""))
	}
	n.AwaitRead(a.Home())
	n.reload(pds(a.Home()), indexing(everything))
	awaitIndexCaughtUp(n, a.Home())
	var w witness
	testclient.Eventually(t, "all is sent again", func() bool {
		w.saw(t, wholeStream(n, max(before, w.LastID)))
		return len(w.Records[string(a.DID)]) == records
	})
	w.Require(t, a)
	require.Less(t, n.Stats().Index.HeadID-before, int64(flips*records/5))
}
