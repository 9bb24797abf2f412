package engine_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/url"
	"path"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// The early events are compressed on disk, the next are plain, and the last come live.
func TestJetstreamV2ResumedAnywhereEqualsTheFilteredLog(t *testing.T) {
	for _, role := range []string{"relay", "mirror"} {
		t.Run(role, func(t *testing.T) { resumeAnywhere(t, role == "mirror") })
	}
}

func resumeAnywhere(t *testing.T, isMirror bool) {
	net := network(t)
	host, rng := net.NewPDS(), rand.New(rand.NewPCG(5, 5))
	source := pds(host)
	if isMirror {
		source = mirror(start(t, net, source).Base)
	}
	n := start(t, net, source, func(s *setup) { s.Retention.Bytes = 1 << 20 })
	n.AwaitConnected(1)
	first := n.Listen(subscribeEvents)

	// told is each account's events as its host wrote them, with the rkey for a commit's.
	told, total := map[string][]string{}, 0
	tell := func(a *simnet.Account, events ...string) {
		told[string(a.DID)], total = append(told[string(a.DID)], events...), total+len(events)
	}
	collections := []string{"app.a.one", "app.a.two", "app.b.one"}
	var accounts []*simnet.Account
	for range 5 {
		a, _ := host.Join(plain)
		accounts = append(accounts, a)
		tell(a, "identity", "account")
	}
	write := func(commits int) {
		for range commits {
			a := accounts[rng.IntN(len(accounts))]
			var writes []simnet.Write
			for range rng.IntN(5) {
				rkey := fmt.Sprint(rng.Uint64())
				writes = append(writes, simnet.Put(collections[rng.IntN(3)]+"/"+rkey, "x"))
				tell(a, rkey)
			}
			if a.Publish(a.Commit(writes...)); rng.IntN(8) == 0 {
				a.Publish(a.Sync(), a.Identity())
				tell(a, "identity")
			}
		}
	}
	write(90)
	early := first.Await(total)
	n.restart()
	require.NoError(t, n.engine.Load().Journal.Log.Pack(t.Context(), time.Now()))
	packed, _ := filepath.Glob(filepath.Join(n.setup.dir, "log", "*.zlog"))
	require.NotEmpty(t, packed)

	type subscriber struct {
		feed                  *testclient.Feed
		from                  int64
		kinds, dids, patterns []string
	}
	some := func(of ...string) (picked []string) {
		for range rng.IntN(3) {
			picked = append(picked, of[rng.IntN(len(of))])
		}
		return picked
	}
	var subscribers []subscriber
	for i, m := range decodeV2(t, early) {
		if i%10 == 0 {
			write(1)
		}
		s := subscriber{from: m.Payload.Seq, kinds: some("commit", "commit", "identity", "account", "sync"), dids: some(slices.Sorted(maps.Keys(told))...)}
		if s.kinds == nil || slices.Contains(s.kinds, "commit") {
			s.patterns = some(append(collections, "app.a.*")...)
		}
		cursor, past := m.Payload.Seq, rng.Int64N(2)
		if rng.IntN(4) == 0 {
			cursor = m.Payload.Time.UnixMicro()
		}
		s.from += past
		s.feed = n.Listen(subscribeEvents + url.Values{"kinds": s.kinds, "dids": s.dids, "collections": s.patterns, "cursor": {fmt.Sprint(cursor + past)}}.Encode())
		subscribers = append(subscribers, s)
	}
	write(10)

	raw := n.Listen(subscribeEvents + "cursor=0").Await(total)
	require.Equal(t, early, raw[:len(early)], "a replay after a restart is what was sent live")
	log, got := decodeV2(t, raw), map[string][]string{}
	for i, m := range log {
		require.True(t, i == 0 || m.Payload.Seq > log[i-1].Payload.Seq)
		got[m.Payload.DID] = append(got[m.Payload.DID], cmp.Or(m.Payload.RKey, m.kind()))
	}
	require.Equal(t, told, got)
	for i, s := range subscribers {
		var want [][]byte
		for j, m := range log {
			matches := func(pattern string) bool { ok, _ := path.Match(pattern, m.Payload.Collection); return ok }
			if m.Payload.Seq >= s.from && (s.kinds == nil || slices.Contains(s.kinds, m.kind())) && (s.dids == nil || slices.Contains(s.dids, m.Payload.DID)) &&
				(s.patterns == nil || m.kind() != "commit" || slices.ContainsFunc(s.patterns, matches)) {
				want = append(want, raw[j])
			}
		}
		require.Equal(t, want, s.feed.Await(len(want)), "subscriber %d", i)
	}
}

// A consumer comes from a server that this one has replaced, or from an older edge.
func TestJetstreamV2TellsACursorFromBeforeItsLogBegan(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	n := start(t, net, pds(host))
	n.AwaitConnected(1)
	const seqEpoch = 1_700_000_000_000_000
	before := time.Now().Add(-time.Minute).UnixMicro()
	listen := func(cursor int64) *testclient.Feed { return n.Listen(fmt.Sprint(subscribeEvents, "cursor=", cursor)) }
	outdated, fromTheStart := []*testclient.Feed{listen(before), listen(before - seqEpoch)}, []*testclient.Feed{listen(0), listen(1)}
	host.Join(plain)
	first := decodeV2(t, fromTheStart[0].Await(1))[0]
	require.Equal(t, "identity", first.kind())

	for i, feed := range append(outdated, listen(before), listen(before-seqEpoch)) {
		got := decodeV2(t, feed.Await(2))
		require.Equal(t, "OutdatedCursor", got[0].Payload.Name, "consumer %d", i)
		require.Equal(t, first, got[1])
	}
	for _, feed := range append(fromTheStart, listen(1), listen(first.Payload.Seq)) {
		require.Equal(t, first, decodeV2(t, feed.Await(1))[0])
	}
}
