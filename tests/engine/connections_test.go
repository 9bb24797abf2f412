package engine_test

import (
	"bytes"
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func TestWhereSourcesStart(t *testing.T) {
	net := network(t)
	host, upstream := net.NewPDS(), net.NewRelay()
	_, history := net.NewPDS().Join(plain)
	upstream.Emit(history...)
	n := start(t, net, pds(host), relay(upstream))
	n.AwaitConnected(2)
	require.Equal(t, []string{"0"}, host.Dials())
	require.Equal(t, []string{""}, upstream.Dials())

	// A quiet host writes once while it is not connected.
	host.Refuse("subscribeRepos", http.StatusBadGateway)
	host.Disconnect()
	_, joined := host.Join(plain)
	host.Intercept(nil)
	n.expecting().also(joined...)
}

func TestSequenceChanges(t *testing.T) {
	for name, c := range map[string]struct {
		quirks simnet.Quirks
		events int
	}{
		"FutureCursor":      {simnet.Quirks{}, 1},
		"lower numbers":     {simnet.Quirks{Silent: true}, 1},
		"ends one short":    {simnet.Quirks{}, 21},
		"covers the cursor": {simnet.Quirks{}, 40},
		"covers, inclusive": {simnet.Quirks{Inclusive: true}, 40},
	} {
		for kind, isPDS := range map[string]bool{"PDS": true, "relay": false} {
			t.Run(name+"/"+kind, func(t *testing.T) {
				net := network(t)
				host := net.NewPDS()
				host.SetQuirks(c.quirks)
				a, joined := host.Join(plain)
				n := start(t, net)
				n.Admin("POST", "/firehose/sources", `{"url": %q, "is_pds": %t, "cursor": 0}`, host.URL(), isPDS)
				out := n.expecting()
				out.also(joined...)
				before := posts(a, 20)
				out.passes(host, before...)

				n.restart()
				n.AwaitConnected(1)
				missed := posts(a, c.events)
				host.Reset(0, slices.Concat(before[18:], missed)...)
				if c.quirks.Silent { // only a live event shows it
					testclient.Eventually(t, "it reconnects", func() bool { return host.Connections() == 1 })
					missed = append(missed, a.Post("live"))
					host.Emit(missed[len(missed)-1])
				}
				n.Firehose("cursor=0").Expect(out.want, missed)
				n.AwaitRead(host)
				require.Equal(t, int64(1), n.Stats().Sources.SequenceChanges)
				require.Equal(t, 1, n.logs.FilterMessage("a source's sequence changed").Len())
				n.awaitNotice(api.NoticeSequenceChanged)
			})
		}
	}
}

// TestRelayCutoverRewinds runs with production timing, since 20 s is a promise.
func TestRelayCutoverRewinds(t *testing.T) {
	net := network(t)
	upstream := net.NewRelay()
	upstream.Reset(9_000_000)
	n := start(t, net, relay(upstream), realTiming, func(s *setup) { s.Sources.Rewind = 30 })
	n.AwaitConnected(1)
	a, want := net.NewPDS().Join(plain)
	want = append(want, posts(a, 100)...)
	upstream.Emit(want...)
	n.AwaitRead(upstream)

	upstream.Reset(5000, want...)
	for deadline := time.Now().Add(20 * time.Second); *n.Source(upstream).Cursor != upstream.Seq(); {
		require.True(t, time.Now().Before(deadline), "no recovery within 20 s")
		want = append(want, a.Post("meanwhile"))
		upstream.Emit(want[len(want)-1])
		time.Sleep(time.Second / 2)
	}
	n.Firehose("cursor=0").Expect(want)
	dials := upstream.Dials()
	require.Equal(t, "", dials[len(dials)-2], "it reads the current seq")
	rewound, err := strconv.ParseInt(dials[len(dials)-1], 10, 64)
	require.NoError(t, err)
	require.InDelta(t, upstream.Seq()-30, rewound, 12)
}

func TestHostThatComesBackKeepsItsCursor(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a, joined := host.Join(plain)
	n := start(t, net, pds(host), realTiming)
	out := n.expecting()
	out.also(joined...)
	host.Reset(0)
	n.awaitFailure(host, "future_cursor")
	host.Reset(0, joined...)
	out.passes(host, a.Post("restored"))
	require.Zero(t, n.Stats().Sources.SequenceChanges)
}

func TestOutdatedCursorIsAGap(t *testing.T) {
	for name, quirks := range map[string]simnet.Quirks{"announced": {}, "silent": {Silent: true}} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			upstream := net.NewRelay()
			upstream.SetQuirks(quirks)
			n := start(t, net, relay(upstream))
			n.AwaitConnected(1)
			a, joined := net.NewPDS().Join(plain)
			out := n.expecting()
			out.passes(upstream, joined...)
			post := a.Post("much later")
			upstream.Reset(1000, post)
			out.also(post)
			stats := n.Source(upstream).Stats
			require.Equal(t, int64(1), stats.Gaps)
			require.Equal(t, "outdated_cursor", stats.LastGap.Kind)
			require.Zero(t, stats.SequenceChanges)
		})
	}
}

func TestExpiredLastEventIsNoGap(t *testing.T) {
	n, a, out := relayOf(t)
	host := a.Home()
	host.Reset(host.Seq())
	testclient.Eventually(t, "it reconnects", func() bool { return host.Connections() == 1 })
	out.passes(host, a.Post("after a quiet week"))
	require.Zero(t, n.Stats().Sources.Gaps)
}

func TestOfflineHostIsProbedForEver(t *testing.T) {
	n, a, out := relayOf(t)
	host := a.Home()
	host.Refuse("", http.StatusServiceUnavailable)
	host.Disconnect()
	s := n.awaitSource(host, "fails 17 times", func(s api.Source) bool { return s.ConsecutiveFailures > 16 })
	require.Equal(t, api.HostOffline, s.Status)
	require.Contains(t, testclient.Get[api.Host](n.Client, testclient.Sync("getHostStatus?hostname=")+host.Name()).Reason, "HTTP 503")
	n.awaitNotice(api.NoticeHostOffline)
	require.Equal(t, 1, n.logs.FilterLevelExact(zap.WarnLevel).Len(), "one line for the whole outage")

	host.Intercept(nil)
	out.passes(host, a.Post("back"))
	require.Equal(t, api.HostActive, n.Source(host).Status)
}

func TestOwnOutageIsNotHeldAgainstHosts(t *testing.T) {
	net := network(t)
	var hosts []*simnet.Host
	for range 6 {
		hosts = append(hosts, net.NewPDS())
		hosts[len(hosts)-1].Close()
	}
	n := start(t, net, pds(hosts...))
	n.awaitFailure(hosts[0], "dial")
	time.Sleep(time.Second) // long enough for five failures each
	require.Zero(t, n.Stats().Sources.ByStatus["offline"])

	n.Admin("POST", "/firehose/sources", `{"url": %q}`, net.NewRelay().URL())
	n.awaitSource(hosts[0], "is offline", func(s api.Source) bool { return s.Status == api.HostOffline })
}

func TestHalfOpenSocket(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	host.SetQuirks(simnet.Quirks{Deaf: true})
	_, joined := host.Join(plain)
	n := start(t, net, pds(host), func(s *setup) { s.timing.Silence = time.Second })
	n.awaitFailure(host, "timeout")
	host.SetQuirks(simnet.Quirks{})
	n.expecting().also(joined...)

	dials := len(host.Dials())
	time.Sleep(1500 * time.Millisecond)
	require.Len(t, host.Dials(), dials, "pongs keep a quiet host connected")
}

func TestBackpressureIsNotSilence(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	_, joined := host.Join(plain)
	n := start(t, net, pds(host), defaultTier("100/0/2/0"), func(s *setup) { s.timing.Silence = time.Second })
	out := n.expecting()
	out.also(joined[:2]...)
	time.Sleep(1500 * time.Millisecond)
	n.reload(pds(host))
	out.also(joined[2:]...)
	require.Len(t, host.Dials(), 1)
}

// TestUndecodableFrameIsPassed runs with production timing, since 20 s is a promise.
func TestUndecodableFrameIsPassed(t *testing.T) {
	for name, damage := range map[string]func([]byte) []byte{
		"op as 8 bytes": func(f []byte) []byte {
			return bytes.Replace(f, []byte("bop\x01"), []byte("bop\x1b\x00\x00\x00\x00\x00\x00\x00\x01"), 1)
		},
		"blocks as text": func([]byte) []byte {
			return dagcbor.Writer{}.Map(2).Text("t").Text("#commit").Text("op").Int(1).Map(1).Text("blocks").Text("no")
		},
		"nested too deep": func([]byte) []byte {
			return append(dagcbor.Writer{}.Map(2).Text("t").Text("#commit").Text("op").Int(1).Map(1).Text("x"), bytes.Repeat([]byte{0x81}, 1<<20)...)
		},
	} {
		t.Run(name, func(t *testing.T) {
			n, a, out := relayOf(t, realTiming)
			host, began := a.Home(), time.Now()
			host.EmitRaw(damage(a.Post("lost").Encode(5)))
			out.passes(host, a.Post("next"))
			require.Less(t, time.Since(began), 20*time.Second)
			require.Greater(t, time.Since(began), time.Second, "it backs off")
			s := n.Source(host)
			require.Equal(t, "undecodable", s.LastFailure.Kind)
			require.Equal(t, "undecodable", s.Stats.LastGap.Kind)
			require.Len(t, host.Dials(), 3)
		})
	}
}

func TestUnknownFramesAreIgnored(t *testing.T) {
	n, a, out := relayOf(t)
	a.Home().EmitRaw(dagcbor.Writer{}.Map(2).Text("t").Text("#new").Text("op").Int(1).Map(0))
	a.Home().EmitRaw(dagcbor.Writer{}.Map(1).Text("op").Int(2).Map(0))
	out.passes(a.Home(), a.Post("next"))
	n.AwaitRejected("unknown_type", 2)
	require.Len(t, a.Home().Dials(), 1)
}

func TestRedirectKeepsTheCursor(t *testing.T) {
	net := network(t)
	front, back := net.NewRelay(), net.NewRelay()
	_, joined := net.NewPDS().Join(plain)
	back.Emit(joined...)
	redirect := func(to string) simnet.Interceptor {
		return func(w http.ResponseWriter, r *http.Request) bool {
			http.Redirect(w, r, to+r.URL.Path, http.StatusFound)
			return true
		}
	}
	front.Intercept(redirect(front.URL()))
	n := start(t, net)
	n.Admin("POST", "/firehose/sources", `{"url": %q, "cursor": 2}`, front.URL())
	require.Contains(t, n.awaitFailure(front, "dial").LastFailure.Detail, "more than 5 redirects")
	front.Intercept(redirect(back.URL()))
	n.expecting().also(joined[2:]...)
}

func TestRelayPosingAsAPDS(t *testing.T) {
	net := network(t)
	honest, hidden := net.NewRelay(), net.NewPDS()
	a, _ := net.NewPDS().Join(plain)
	hidden.Emit(posts(a, 500)...)
	began := time.Now()
	n := start(t, net, pds(honest, hidden))
	n.awaitFailure(honest, "not_a_pds")
	s := n.awaitSource(hidden, "is cut off", func(s api.Source) bool {
		hidden.Emit(a.Post("more"))
		return s.Status == api.HostOffline
	})
	require.Contains(t, s.Reason, "accounts on other hosts")
	require.LessOrEqual(t, net.Lookups.Load(), resolver.RefreshBurst+int64(time.Since(began)/n.setup.timing.Refresh), "look-ups are spaced")
	require.Zero(t, n.Stats().Accepted)
}

func TestReplayStormDoesNotStarveLiveTraffic(t *testing.T) {
	n, live, _ := relayOf(t)
	const stale, backlog = 20, 300
	var hosts []*simnet.Host
	for range stale {
		h := n.net.NewPDS()
		for _, e := range posts(n.net.NewAccount(h, plain), backlog) {
			h.Emit(e.Edit(func(c *commit) { c.Time = "2020-01-01T00:00:00Z" }))
		}
		hosts = append(hosts, h)
	}
	post, feed := live.Post("live"), n.Firehose("wantedDids="+string(live.DID))
	n.reload(pds(append(hosts, live.Home())...))
	testclient.Eventually(t, "the replay has begun", func() bool { return n.Stats().Accepted > 100 })
	live.Publish(post)
	require.Less(t, feed.Frames(1)[0].Seq, int64(stale*backlog*3/4), "it does not wait for the backlog")
	n.AwaitRead(hosts...)
}
