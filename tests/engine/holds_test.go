package engine_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// readAgain has a relay read from its start, as after a change of its sequence.
func (n *node) readAgain(upstream *simnet.Host) {
	n.Admin("POST", "/firehose/sources", `{"url": %q, "cursor": 0}`, upstream.URL())
	upstream.Emit(n.net.NewAccount(n.net.NewPDS(), plain).Commit())
	n.AwaitRead(upstream)
}

// A relay has taken an account down for the second time, and is read again.
func TestReadingARelayAgainKeepsItsTakedown(t *testing.T) {
	t.Parallel()
	for name, pdsSpeaks := range map[string]bool{"alone": false, "after a word from the PDS": true} {
		t.Run(name, func(t *testing.T) {
			n, a, out := relayOf(t)
			upstream := n.addRelay()
			out.passes(upstream, a.Claim("takendown"), a.Claim(""), a.Claim("takendown"))
			if pdsSpeaks {
				a.Publish(a.Claim("deactivated"), a.Claim(""))
				n.AwaitRead(a.Home())
			}
			n.readAgain(upstream)
			assert.Equal(t, "takendown", n.Repo(a.DID).Status)
			assert.Zero(t, countKind(replayed(n, int64(len(out.want))+1), a.DID, firehose.Account), "nothing has changed")
		})
	}
}

// The PDS dates an #account ahead, the relay passes it on and then takes the account down.
func TestPDSCannotLiftATakedownWithAnEventDatedAhead(t *testing.T) {
	n, a, out := relayOf(t)
	upstream, away, ahead := n.addRelay(), a.Claim("deactivated"), a.Claim("")
	ahead.Account.Time = time.Now().Add(time.Hour).UTC().Format(time.RFC3339)
	out.passes(a.Home(), away, ahead)
	upstream.Emit(away, ahead)
	out.passes(upstream, a.Claim("takendown"))
	a.Publish(a.Claim("deactivated"), a.Claim(""))
	n.AwaitRead(a.Home())
	n.readAgain(upstream)
	require.Equal(t, "takendown", n.Repo(a.DID).Status)
}

// A relay that has not heard the PDS's word lifts its own takedown.
func TestRelayLiftsOnlyItsOwnTakedown(t *testing.T) {
	t.Parallel()
	for _, status := range []string{"deleted", "deactivated"} {
		t.Run(status, func(t *testing.T) {
			n, a, out := relayOf(t)
			upstream := n.addRelay()
			out.passes(upstream, a.Claim("takendown"))
			a.Publish(a.SetStatus(status))
			n.AwaitRead(a.Home())
			upstream.Emit(a.Claim(""))
			n.AwaitRead(upstream)
			require.Equal(t, status, n.Repo(a.DID).Status)
		})
	}
}

// The index has fetched an account that has sent no event since. Its DID goes with it.
func TestDeletionOfAnAccountKnownOnlyToTheIndex(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a := withRecords(host, net, things, 3)
	n := start(t, net, pds(host), indexing(everything))
	n.AwaitConnected(1)
	n.Admin("PUT", "/repos", `{"did": %q}`, a.DID)
	n.AwaitIndexed(a)
	net.PLC.Refuse(a.DID.Identifier(), http.StatusGone)
	a.Publish(a.SetStatus("deleted"))
	n.AwaitRead(host)
	require.Equal(t, "deleted", n.Repo(a.DID).Status, stateOf(n, a))
}

// A relay takes down an account that the index does not track yet. Its PDS then sends a signal.
func TestTakedownOfAnUntrackedAccountHolds(t *testing.T) {
	net := network(t)
	host, upstream := net.NewPDS(), net.NewRelay()
	n := start(t, net, pds(host), relay(upstream), indexing(oneApp), func(s *setup) { s.Index.OnlyTracked = true })
	n.AwaitConnected(2)
	a := net.NewAccount(host, plain)
	upstream.Emit(a.Claim("takendown"))
	n.AwaitRead(upstream)
	a.Publish(a.Commit(simnet.Put(signal+"/self", "abuse")))
	n.AwaitRead(host)
	require.Zero(t, countKind(replayed(n, 0), a.DID, firehose.Commit), stateOf(n, a))
}

// A relay lifts its takedown, and what is left there is its limit on the host.
func TestRelaysLimitEndsItsTakedown(t *testing.T) {
	n, a, out := relayOf(t)
	upstream := n.addRelay()
	out.passes(upstream, a.Claim("takendown"))
	upstream.Emit(a.Claim("throttled"))
	n.AwaitRead(upstream)
	require.Equal(t, "active", n.Repo(a.DID).Status)
}
