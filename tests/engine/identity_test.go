package engine_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func (n *node) awaitHeld(accounts int64) {
	n.T.Helper()
	testclient.Eventually(n.T, "accounts are held", func() bool { return n.Stats().HeldAccounts == accounts })
}

func TestPLCOutageHoldsOnlyTheAffectedAccounts(t *testing.T) {
	for name, fail := range map[string]func(*simnet.Server){
		"429": func(plc *simnet.Server) { plc.Refuse("", http.StatusTooManyRequests) },
		"500": func(plc *simnet.Server) { plc.Refuse("", http.StatusInternalServerError) },
		"hang": func(plc *simnet.Server) {
			plc.Intercept(func(_ http.ResponseWriter, r *http.Request) bool { <-r.Context().Done(); return true })
		},
	} {
		t.Run(name, func(t *testing.T) {
			const hold = 100 * time.Millisecond
			n, known, out := relayOf(t, func(s *setup) { s.timing.Hold, s.timing.Request = hold, time.Second })
			host := known.Home()
			fail(n.net.PLC)
			stranger, held := host.Join(plain)
			held = append(held, posts(stranger, 200)...)
			host.Emit(held[4:]...)
			out.passes(host, posts(known, 100)...)

			testclient.Eventually(t, "the hold has a reason", func() bool { return strings.Contains(n.Repo(stranger.DID).Held, "PLC directory is unavailable") })
			time.Sleep(5 * hold) // an outage is not the account's fault, so no hold time applies
			require.Equal(t, int64(4), *n.Source(host).Cursor, "the cursor does not pass held events")
			n.restart()
			n.awaitHeld(1)
			n.net.PLC.Intercept(nil)
			n.Firehose("cursor=0").Expect(out.want, held)
		})
	}
}

func TestPLCFailover(t *testing.T) {
	net := network(t)
	broken := simnet.Serve(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	defer broken.Close()
	host := net.NewPDS()
	_, joined := host.Join(plain)
	start(t, net, pds(host), func(s *setup) { s.PLC = append([]endpoint.Endpoint{address(broken.URL())}, s.PLC...) }).expecting().also(joined...)
}

func TestLaggingReplicaLosesNothingWhileThePrimaryIsDown(t *testing.T) {
	replica := simnet.Serve(http.NotFound)
	t.Cleanup(replica.Close)
	n, a, out := relayOf(t, func(s *setup) { s.PLC = append(s.PLC, address(replica.URL())) })
	n.net.PLC.Refuse("", http.StatusBadGateway)
	b, joined := a.Home().Join(plain)
	testclient.Eventually(t, "it is held", func() bool { return strings.Contains(n.Repo(b.DID).Held, "does not know the DID") })
	n.net.PLC.Intercept(nil)
	out.also(joined...)
}

func TestStrangersCannotHoldUpOtherSources(t *testing.T) {
	n, a, out := relayOf(t, func(s *setup) { s.timing.Request = time.Minute })
	hanging := simnet.Serve(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	t.Cleanup(hanging.Close)
	stranger := n.net.NewPDS()
	for i := range 2000 { // distinct DIDs that all lead to one server
		event := a.Identity()
		event.Identity.Did = "did:web:localhost%3A" + strings.Repeat("0", i%400) + strings.TrimPrefix(hanging.Name(), "localhost:")
		stranger.Emit(event)
	}
	n.requestCrawl(stranger.Name()).Is(200)
	n.awaitHeld(400)
	_, joined := a.Home().Join(simnet.Style{Web: true})
	out.also(joined...)
}

func TestUnresolvableAccountIsGivenUpAndRecovers(t *testing.T) {
	n, known, out := relayOf(t, func(s *setup) { s.timing.Hold = 200 * time.Millisecond })
	host := known.Home()
	stuck := n.net.NewAccount(host, plain)
	n.net.PLC.Refuse(stuck.DID.Identifier(), http.StatusInternalServerError)
	host.Emit(posts(stuck, 5)...)
	n.AwaitRejected("unresolvable", 5)
	n.AwaitRead(host)
	require.Contains(t, n.Repo(stuck.DID).LastRejection.Detail, "HTTP 500")

	n.net.PLC.Intercept(nil)
	time.Sleep(100 * time.Millisecond)
	out.passes(host, stuck.Post("resolved"))
}

func TestUnknownDIDIsDropped(t *testing.T) {
	n, known, out := relayOf(t)
	ghost := n.net.NewAccount(known.Home(), plain)
	n.net.SetDocument(ghost.DID, nil)
	ghost.Publish(ghost.Identity(), ghost.Commit(), ghost.Claim("deleted"))
	n.AwaitRejected("did_not_found", 3)

	n.net.SetDocument(known.DID, nil)
	out.passes(known.Home(), known.Identity(), known.SetStatus("deleted"))
	known.Publish(known.Post("from the grave"))
	n.AwaitRejected("did_not_found", 4)
}

func TestMigrationRace(t *testing.T) {
	for name, oldFirst := range map[string]bool{"old host speaks first": true, "new host speaks first": false} {
		t.Run(name, func(t *testing.T) {
			n, a, out := relayOf(t)
			old, next := a.Home(), n.net.NewPDS()
			n.Admin("POST", "/firehose/sources", `{"url": %q, "is_pds": true}`, next.URL())
			a.Move(next) // with no #identity, so the cached document names the old host
			activated, deactivated := a.Claim(""), a.Claim("deactivated")
			if !oldFirst {
				out.passes(next, activated)
			}
			old.Emit(deactivated)
			n.AwaitRejected("wrong_host", 1)
			if oldFirst {
				out.passes(next, activated)
			}
			out.passes(next, a.Post("moved"))
			require.Equal(t, int64(0), n.Source(old).Stats.Accounts)
			require.Equal(t, int64(1), n.Source(next).Stats.Accounts)
		})
	}
}

func TestInactiveAccount(t *testing.T) {
	n, a, out := relayOf(t)
	host := a.Home()
	out.passes(host, a.SetStatus("deactivated"))
	host.Emit(a.Post("while inactive"))
	n.AwaitRejected("inactive", 1)

	a.SetStatus("") // the event is lost
	host.Refuse("getRepoStatus", http.StatusInternalServerError)
	host.Emit(a.Post("the probe fails"))
	n.AwaitRejected("inactive", 2)

	host.Intercept(nil)
	host.Emit(a.Post("the probe succeeds"))
	require.Equal(t, []string{"deactivated", "active", "#commit"}, story(out.Feed, a, 7)[4:])
}
