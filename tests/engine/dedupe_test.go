package engine_test

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func TestTwoRelaysOneLaggingAcrossARestart(t *testing.T) {
	net := network(t)
	fast, slow := net.NewRelay(), net.NewRelay()
	slow.SetQuirks(simnet.Quirks{Inclusive: true})
	n := start(t, net, relay(fast, slow))
	n.AwaitConnected(2)

	a, events := net.NewPDS().Join(plain)
	events = append(events, a.Commit(simnet.Put("com.example.thing/a", "soon gone")), a.Commit(simnet.Delete("com.example.thing/a")))
	events = append(events, a.SetStatus("deactivated"), a.SetStatus(""), a.Identity(), a.Sync(), a.Post("back"), a.SetStatus("deleted"))
	fast.Emit(events...)
	slow.Emit(events[:2]...)
	n.AwaitRead(fast, slow)

	n.restart()
	lookups := net.Lookups.Load()
	slow.Emit(events[2:]...)
	n.AwaitRead(slow)
	require.Equal(t, lookups, net.Lookups.Load())
	last := a.SetStatus("")
	slow.Emit(last)
	n.Firehose("cursor=0").Expect(events, testclient.These(last))
}

func TestIdentitiesSurviveARestart(t *testing.T) {
	n, a, out := relayOf(t)
	n.restart()
	n.net.PLC.Refuse("", 500)
	post := a.Post("hello")
	a.Publish(post)
	n.Firehose("cursor=0").Expect(out.want, testclient.These(post))
}

func TestRelayThatOmitsAnAccount(t *testing.T) {
	net := network(t)
	whole, partial, home := net.NewRelay(), net.NewRelay(), net.NewPDS()
	n := start(t, net, relay(whole, partial))
	n.AwaitConnected(2)
	_, carried := home.Join(plain)
	_, omitted := home.Join(plain)
	partial.Emit(carried...)
	whole.Emit(slices.Concat(carried, omitted)...)
	n.Firehose("cursor=0").Expect(carried, omitted)
	n.AwaitRead(whole, partial)
	require.Equal(t, int64(len(omitted)), n.Source(partial).Stats.Missed)
}

func TestMarksAreKeptByKindAndContent(t *testing.T) {
	n, a, out := relayOf(t)
	identity, off, on := a.Identity(), a.Claim("deactivated"), a.Claim("")
	off.Account.Time, on.Account.Time = identity.Identity.Time, identity.Identity.Time
	out.passes(a.Home(), identity, off, on)
	a.Publish(identity, off, on)
	n.AwaitRejected("duplicate", 3)

	future := a.Identity()
	future.Identity.Time = time.Now().Add(time.Hour).UTC().Format(time.RFC3339)
	out.passes(a.Home(), future)
	a.Publish(future)
	out.passes(a.Home(), a.Identity())
	n.AwaitRejected("duplicate", 4)
}

func TestReplayedDeletionChangesNothing(t *testing.T) {
	n, a, out := relayOf(t)
	events := testclient.These(a.SetStatus("deleted"), a.SetStatus(""), a.Post("alive"))
	out.passes(a.Home(), events...)
	for i, e := range events { // the same seqs again
		a.Home().EmitRaw(e.Encode(int64(5 + i)))
	}
	out.passes(a.Home(), a.Post("still alive"))

	// A relay that gives the old deletion a new time is overruled by the PDS.
	rewriter := n.net.NewRelay()
	n.Admin("POST", "/firehose/sources", `{"url": %q, "cursor": 0}`, rewriter.URL())
	rewriter.Emit(a.Claim("deleted"))
	n.AwaitRejected("contradicted", 1)
	require.Equal(t, "active", n.Repo(a.DID).Status)
	out.passes(rewriter, a.SetStatus("deleted"))
}

func TestIngestShardSkipsBeforeAnyLookup(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	half, err := shard.Parse("1/2")
	require.NoError(t, err)
	var want []simnet.Event
	for range 20 {
		if a, joined := host.Join(plain); half.Has(a.DID) {
			want = append(want, joined...)
		}
	}
	n := start(t, net, pds(host), func(s *setup) { s.Shard = half })
	n.Firehose("cursor=0").Expect(want)
	n.AwaitRejected("other_shard", int64(80-len(want)))
	require.Equal(t, int64(len(want)/4), net.Lookups.Load())
}
