package engine_test

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// A relay dates its own #account "now". A deletion that its PDS dated earlier, but
// that it reads later, is forwarded, and the next caddy-hydrant drops it as a duplicate.
func TestDeletionSurvivesAChainOfRelays(t *testing.T) {
	origin, a, _ := relayOf(t)
	down := start(t, origin.net, indexing(everything))
	down.Admin("POST", "/firehose/sources", `{"url": %q, "cursor": 0}`, origin.Base)
	down.AwaitIndexed(a)

	deleted := a.Claim("deleted") // written by the PDS, which the origin reads late
	origin.Admin("PUT", "/takedowns", `{"did": %q}`, a.DID)
	origin.Admin("DELETE", "/takedowns?did="+string(a.DID), "")
	time.Sleep(500 * time.Millisecond)
	a.SetStatus("deleted")
	a.Publish(deleted)
	testclient.Eventually(t, "the origin has it", func() bool { return origin.Repo(a.DID).Status == "deleted" })
	within(3*time.Second, func() bool { return down.Repo(a.DID).Status == "deleted" })
	t.Logf("downstream: duplicate %d, served %v", down.Stats().Rejected["duplicate"], down.Records(a.DID) != nil)
	require.Equal(t, "deleted", down.Repo(a.DID).Status)
}

// The handle changes during a takedown.
func TestHandleChangeDuringATakedownIsNotLost(t *testing.T) {
	n, a, out := relayOf(t)
	n.Admin("PUT", "/takedowns", `{"did": %q}`, a.DID)
	a.Rename("renamed.sim.test")
	a.Publish(a.Identity())
	n.AwaitRejected("taken_down", 1)
	n.Admin("DELETE", "/takedowns?did="+string(a.DID), "")
	story(out.Feed, a, 7)
	time.Sleep(500 * time.Millisecond)
	require.Contains(t, strings.Join(story(out.Feed, a, 7)[4:], " "), "#identity")
}

// An upstream relay takes an account down. Its own PDS asks to be crawled, and posts.
func TestPDSCannotLiftAnUpstreamTakedown(t *testing.T) {
	net := network(t)
	upstream, home := net.NewRelay(), net.NewPDS()
	n := start(t, net, relay(upstream), indexing(everything))
	n.AwaitConnected(1)
	a, events := home.Join(plain)
	abuse := a.Post("abuse")
	home.Emit(abuse)
	upstream.Emit(append(events, abuse)...)
	n.AwaitIndexed(a)
	upstream.Emit(a.Claim("takendown"))
	testclient.Eventually(t, "it is hidden", func() bool { return n.Records(a.DID) == nil })

	n.requestCrawl(home.Name()).Is(200) // open to anyone by default
	home.Emit(a.Post("back"))
	awaitIndexCaughtUp(n, home)
	time.Sleep(time.Second)
	t.Logf("status %q, records served %d", n.Repo(a.DID).Status, len(n.Records(a.DID)))
	require.Nil(t, n.Records(a.DID))
}

// The account's own PDS reports a deletion while its DID does not resolve.
func TestDeletionIsNotDroppedWithAnUnresolvableDID(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything), func(s *setup) { s.timing.Hold = 200 * time.Millisecond })
	out.passes(a.Home(), a.Post("hello"))
	n.AwaitIndexed(a)
	n.net.PLC.Refuse(a.DID.Identifier(), http.StatusBadGateway)
	a.Publish(a.SetStatus("deleted"))
	n.AwaitRead(a.Home())
	n.net.PLC.Intercept(nil)
	within(3*time.Second, func() bool { return n.Repo(a.DID).Status == "deleted" })
	t.Logf("records served %d", len(n.Records(a.DID)))
	require.Equal(t, "deleted", n.Repo(a.DID).Status)
}

// An active account that also has a status.
func TestActiveAccountWithAStatus(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	answerWith(a.Home(), map[string]http.HandlerFunc{"getRepoStatus": func(w http.ResponseWriter, _ *http.Request) {
		simnet.Reply(w, 200, object{"did": a.DID, "active": true, "status": "active"})
	}})
	for _, status := range []string{"active", "desynchronized", "throttled"} {
		e := a.Claim(status)
		e.Account.Active = true
		out.passes(a.Home(), e, a.Post(status))
		n.AwaitIndexed(a)
		n.Do("GET", testclient.Sync("getLatestCommit?did=")+string(a.DID), "").Is(200)
	}
	out.passes(a.Home(), a.Claim("deactivated"))
	a.Publish(a.Post("its PDS says it is active"))
	n.AwaitIndexed(a)
}

func (n *node) awaitStatus(a *simnet.Account, status string) {
	n.T.Helper()
	testclient.Eventually(n.T, "the account is "+status, func() bool { return n.Repo(a.DID).Status == status })
}

func TestWhoLiftsARelaysTakedown(t *testing.T) {
	for name, lift := range map[string]func(n *node, a *simnet.Account, upstream *simnet.Host){
		"that relay": func(_ *node, a *simnet.Account, upstream *simnet.Host) { upstream.Emit(a.Claim("")) },
		"the operator": func(n *node, a *simnet.Account, _ *simnet.Host) {
			n.Admin("DELETE", "/takedowns?did="+string(a.DID), "")
		},
		"its removal": func(n *node, _ *simnet.Account, upstream *simnet.Host) {
			n.Admin("DELETE", "/firehose/sources", `{"url": %q}`, upstream.URL())
		},
		"its answer, if the event was left out": func(_ *node, a *simnet.Account, upstream *simnet.Host) {
			answerWith(upstream, map[string]http.HandlerFunc{"getRepoStatus": func(w http.ResponseWriter, _ *http.Request) {
				simnet.Reply(w, http.StatusOK, api.RepoStatus{DID: string(a.DID), Active: true})
			}})
		},
	} {
		t.Run(name, func(t *testing.T) {
			n, a, out := relayOf(t)
			upstream, other := n.addRelay(), n.addRelay()
			takedown := a.Claim("takendown")
			out.passes(upstream, takedown)

			a.Publish(takedown, a.Claim(""), a.Claim("deactivated"), a.Claim(""), a.Post("withheld"), a.Sync())
			other.Emit(a.Claim(""))
			n.AwaitRead(a.Home(), other)
			dir := n.crash()
			n.options = append(n.options, in(dir))
			n.open()
			n.AwaitRead(a.Home(), other)
			require.Equal(t, []api.Hold{{Source: address(upstream.URL()).String(), Status: "takendown"}}, n.Repo(a.DID).WithheldBy)

			lift(n, a, upstream)
			require.Equal(t, []string{"takendown", "active", "#sync"}, story(n.Firehose("cursor=0"), a, 7)[4:])
		})
	}
}

func TestHoldEndsWithARelayRemovedWhileStopped(t *testing.T) {
	n, a, out, one, two := twoRelays(t)
	out.passes(one, a.Claim("suspended"))
	n.stop()
	n.options = []option{relay(two)}
	n.open()
	n.awaitStatus(a, "active")
}

func TestTakedownByThePDSIsItsOwnToLift(t *testing.T) {
	n, a, out := relayOf(t)
	upstream, takedown := n.addRelay(), a.SetStatus("takendown")
	out.passes(a.Home(), takedown)
	upstream.Emit(takedown)
	n.AwaitRead(upstream)
	out.passes(a.Home(), a.SetStatus(""), a.Post("back"))
}

func TestRelaysLimitHidesNothing(t *testing.T) {
	n, a, out, one, two := twoRelays(t)
	one.Emit(a.Claim("throttled"))
	n.AwaitRejected("throttled_upstream", 1)
	out.passes(two, a.Post("delivered"))
}

func TestOneSourceIsOrderedByItsSeq(t *testing.T) {
	n, a, out := relayOf(t)
	deleted := a.SetStatus("deleted")
	deleted.Account.Time = "2001-01-01T00:00:00Z"
	out.passes(a.Home(), deleted)
	require.Equal(t, "deleted", n.Repo(a.DID).Status)
}

func TestDeletionIsToldDuringATakedown(t *testing.T) {
	n, a, out := relayOf(t)
	n.Admin("PUT", "/takedowns", `{"did": %q}`, a.DID)
	a.Publish(a.SetStatus("deleted"), a.Claim(""))
	require.Equal(t, []string{"takendown", "deleted", "takendown"}, story(out.Feed, a, 7)[4:])
}

// A power cut saves a later page of the last write, but not an earlier one. The PDS still has every event.
func TestDeletionInADamagedEntryAfterTheCheckpointIsReadAgain(t *testing.T) {
	n, a, out := relayOf(t, rareCheckpoints)
	b, joined := a.Home().Join(plain)
	out.also(joined...)
	out.passes(a.Home(), a.SetStatus("deleted"), b.Post("after it"))
	dir := n.crash()

	segments, err := filepath.Glob(filepath.Join(dir, "log", "*.log"))
	require.NoError(t, err)
	newest := segments[len(segments)-1]
	data, err := os.ReadFile(newest)
	require.NoError(t, err)
	require.Contains(t, string(data), "deleted")
	require.NoError(t, os.WriteFile(newest, bytes.ReplaceAll(data, []byte("deleted"), make([]byte, 7)), 0o600))

	n.options = append(n.options, in(dir))
	n.open()
	a.Publish(b.Post("after the restart"))
	n.AwaitRead(a.Home())
	require.Equal(t, "deleted", n.Repo(a.DID).Status)
}
