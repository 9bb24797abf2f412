package engine_test

import (
	"errors"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gorilla/websocket"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func shortSilence(s *setup) {
	s.timing.Ping, s.timing.Silence = 300*time.Millisecond, 1500*time.Millisecond
}

// serveSocket replaces a host's firehose, and counts its connections.
func serveSocket(h *simnet.Host, serve func(*websocket.Conn)) *atomic.Int64 {
	dials := new(atomic.Int64)
	answerWith(h, map[string]http.HandlerFunc{"subscribeRepos": func(w http.ResponseWriter, r *http.Request) {
		if conn, err := (&websocket.Upgrader{}).Upgrade(w, r, nil); err == nil {
			defer conn.Close()
			dials.Add(1)
			serve(conn)
		}
	}})
	return dials
}

func TestQuietIsNotDead(t *testing.T) {
	t.Parallel()
	t.Run("host that answers pings, and quiet consumers", func(t *testing.T) {
		n, a, out := relayOf(t, shortSilence, func(s *setup) { s.timing.Stall = time.Second })
		jet, waiting := n.Listen("/subscribe"), n.Listen("/subscribe?requireHello=true") // a Feed sends no pongs
		edge := start(t, n.net, mirror(n.Base), shortSilence)
		edge.AwaitConnected(1)
		time.Sleep(6 * time.Second)
		require.Len(t, a.Home().Dials(), 1)
		require.Equal(t, api.HostActive, n.Source(a.Home()).Status)
		require.Nil(t, testclient.Get[[]api.Source](edge.Client, "/admin/firehose/sources")[0].LastFailure)
		n.Do("GET", "/xrpc/_health", "").Is(200)
		require.NoError(t, errors.Join(jet.Ended(), waiting.Ended()))
		require.Greater(t, waiting.Pings(), 5)
		out.passes(a.Home(), a.Post("at last"))
		jet.Await(1)
	})
	t.Run("host that sends pings but no pongs", func(t *testing.T) {
		net := network(t)
		host := net.NewPDS()
		dials := serveSocket(host, func(conn *websocket.Conn) {
			for conn.WriteControl(websocket.PingMessage, nil, time.Now().Add(time.Second)) == nil {
				time.Sleep(200 * time.Millisecond)
			}
		})
		// Even the longer deadline of a host without pongs passes meanwhile.
		n := start(t, net, pds(host), shortSilence, func(s *setup) { s.timing.Silence = 600 * time.Millisecond })
		time.Sleep(6 * time.Second)
		s := n.Source(host)
		require.Equal(t, int64(1), dials.Load(), "status %s, last failure %+v, %d warnings", s.Status, s.LastFailure, n.logs.FilterMessageSnippet("source failed").Len())
	})
	t.Run("proxy that cuts idle connections", func(t *testing.T) {
		n, a, out := relayOf(t)
		for range 8 {
			time.Sleep(600 * time.Millisecond)
			a.Home().Disconnect()
		}
		out.passes(a.Home(), a.Post("at last"))
		_, offline := n.notices.Load(api.NoticeHostOffline)
		require.False(t, offline)
		require.Zero(t, n.Source(a.Home()).Stats.SequenceChanges)
	})
	t.Run("host that never reads its socket", func(t *testing.T) {
		net := network(t)
		host := net.NewPDS()
		host.SetQuirks(simnet.Quirks{Deaf: true})
		start(t, net, pds(host), shortSilence).AwaitConnected(1)
		time.Sleep(4 * time.Second)
		require.Len(t, host.Dials(), 1)
	})
}

// A host that drops clients which send nothing.
func TestHostThatDropsSilentClients(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	dials := serveSocket(host, func(conn *websocket.Conn) {
		extend := func() error { return conn.SetReadDeadline(time.Now().Add(1200 * time.Millisecond)) }
		conn.SetPingHandler(func(data string) error {
			return errors.Join(extend(), conn.WriteControl(websocket.PongMessage, []byte(data), time.Now().Add(time.Second)))
		})
		for err := extend(); err == nil; {
			_, _, err = conn.NextReader()
		}
	})
	start(t, net, pds(host), shortSilence)
	time.Sleep(5 * time.Second)
	require.Equal(t, int64(1), dials.Load())
}

// A host that used to answer pings is not given the patience of one that never has.
func TestHostThatStopsAnsweringPings(t *testing.T) {
	n, a, out := relayOf(t, shortSilence)
	host := a.Home()
	time.Sleep(time.Second)
	out.passes(host, a.Post("behind a pong"))
	host.SetQuirks(simnet.Quirks{Deaf: true})
	host.Disconnect()
	require.True(t, within(11*time.Second, func() bool { return len(host.Dials()) > 2 }), n.Source(host).LastFailure)
}
