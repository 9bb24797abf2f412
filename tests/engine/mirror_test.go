package engine_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/websocket"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func TestMirrorCopiesBytesAndSeqs(t *testing.T) {
	net := network(t)
	upstream := net.NewRelay()
	upstream.Reset(7000)
	m := start(t, net, mirror(upstream.URL()))
	m.AwaitConnected(1)
	a, events := net.NewPDS().Join(plain)
	events = append(events, a.Forge(net.NewKey(plain), ""))
	upstream.Emit(events...)
	m.AwaitRead(upstream)

	m.stop()
	events = append(events, posts(a, 5)...)
	upstream.Emit(events[5:]...)
	m.open()
	for i, raw := range m.Firehose("cursor=0").Await(10) {
		require.Equal(t, events[i].Encode(int64(7001+i)), raw)
	}
	require.Equal(t, "OutdatedCursor", m.Firehose("cursor=7000").Frames(1)[0].Name)
	require.Len(t, m.Listen("/subscribe?cursor=1&wantedCollections="+simnet.Posts+"&kinds=commit").Await(6), 6)
	require.Zero(t, net.Lookups.Load())
	m.Do("POST", "/admin/firehose/sources", `{"url": "localhost:1"}`).Is(409, "mirror")
}

func TestMirrorWaitsForACursorSlightlyAhead(t *testing.T) {
	origin, a, _ := relayOf(t)
	m := start(t, origin.net, mirror(origin.Base), func(s *setup) { s.timing.CatchUp = 2 * time.Second })
	m.AwaitConnected(1)
	ahead, beyond := m.Firehose("cursor=7"), m.Firehose("cursor=100")
	events := posts(a, 4)
	a.Publish(events...)
	ahead.Expect(events[2:])
	require.Equal(t, "FutureCursor", beyond.Frames(1)[0].Name)
}

func TestMirrorStartsANewWindow(t *testing.T) {
	for name, events := range map[string]int{"lower": 2, "covers the cursor": 30} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			upstream := net.NewRelay()
			m := start(t, net, mirror(upstream.URL()))
			m.AwaitConnected(1)
			a := net.NewAccount(net.NewPDS(), plain)
			out, jet := m.expecting(), m.Listen("/subscribe")
			out.passes(upstream, posts(a, 10)...)
			last := testclient.Decode[jetEvent](t, jet.Await(10)[9]).TimeUS

			fresh := posts(a, events)
			upstream.Reset(0, fresh...)
			require.Equal(t, websocket.CloseServiceRestart, out.AwaitClose().Code)
			require.Equal(t, websocket.CloseServiceRestart, jet.AwaitClose().Code)
			m.restart()
			m.expecting().also(fresh...)
			require.Greater(t, testclient.Decode[jetEvent](t, m.Listen("/subscribe?cursor=1").Await(1)[0]).TimeUS, last)
		})
	}
}

func TestMirrorKeepsItsWindowWhenTheUpstreamOnlyLags(t *testing.T) {
	for name, silent := range map[string]bool{"it streams lower numbers": true, "it refuses the cursor and is quiet": false} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			upstream := net.NewRelay()
			upstream.SetQuirks(simnet.Quirks{Silent: silent})
			m := start(t, net, mirror(upstream.URL()), func(s *setup) { s.timing.Retry = 300 * time.Millisecond })
			m.AwaitConnected(1)
			events, out := posts(net.NewAccount(net.NewPDS(), plain), 12), m.expecting()
			out.passes(upstream, events[:10]...)

			upstream.Reset(0, events[:5]...)
			m.awaitSource(upstream, "has met the upstream again", func(s api.Source) bool {
				return silent && upstream.Connections() == 1 || s.LastFailure != nil && strings.Contains(s.LastFailure.Detail, "behind this mirror")
			})
			upstream.Emit(events[5:]...)
			out.also(events[10:]...)
		})
	}
}

func TestMirrorPassesQueriesUpstream(t *testing.T) {
	origin, a, _ := relayOf(t)
	m := start(t, origin.net, mirror(origin.Base))
	m.Do("GET", testclient.Sync("listHosts"), "").Is(200, a.Home().Name())
	m.Do("GET", testclient.Sync("getRepo?did=")+string(a.DID), "").Is(302)
	m.Do("POST", testclient.Sync("requestCrawl"), fmt.Sprintf(`{"hostname": %q}`, origin.net.NewPDS().Name())).Is(200)
	origin.awaitSources(2)

	m.Admin("PUT", "/takedowns", `{"did": %q}`, a.DID)
	m.restart()
	m.Do("GET", testclient.Sync("getRepo?did=")+string(a.DID), "").Is(400, "RepoTakendown")
}

func TestDataDirKeepsItsRole(t *testing.T) {
	n, a, out := relayOf(t)
	n.options = []option{mirror(a.Home().URL())}
	asMirror := n.build()
	require.ErrorContains(t, n.engine.Load().Attach(&asMirror.Options), "holds a relay's sequence")
	out.passes(a.Home(), a.Post("unharmed"))
	n.stop()
	_, err := engine.Open(asMirror.dir, asMirror.timing, &asMirror.Options)
	require.ErrorContains(t, err, "use another data_dir")
}
