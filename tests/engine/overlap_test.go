package engine_test

import (
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// Two relays are run for redundancy. After downtime one no longer has the cursor
// and jumps ahead; the other has everything, and answers half a second later.
func TestSecondRelayFillsTheGapOfTheFirst(t *testing.T) {
	net := network(t)
	short, whole := net.NewRelay(), net.NewRelay()
	short.SetQuirks(simnet.Quirks{Window: 5})
	n := start(t, net, relay(short, whole))
	n.AwaitConnected(2)
	a, joined := net.NewPDS().Join(plain)
	short.Emit(joined...)
	whole.Emit(joined...)
	n.AwaitRead(short, whole)

	n.stop()
	missed := posts(a, 50)
	short.Emit(missed...)
	whole.Emit(missed...)
	whole.Intercept(func(http.ResponseWriter, *http.Request) bool { time.Sleep(500 * time.Millisecond); return false })
	n.open()
	n.AwaitRead(short, whole)
	frames, stats := replayed(n, 5), n.Stats()
	t.Logf("commits out %d of 50, #sync %d, duplicate %d, chain breaks %d", countKind(frames, a.DID, firehose.Commit),
		countKind(frames, a.DID, firehose.Sync), stats.Rejected["duplicate"], stats.ChainBreaks)
	require.Equal(t, 50, countKind(frames, a.DID, firehose.Commit), "a connected source delivered every commit")
}

// A direct PDS is behind (here paced by its tier), and the operator adds a relay, which starts live.
func TestAddingARelayKeepsAThrottledHostsBacklog(t *testing.T) {
	n, a, _ := relayOf(t, defaultTier("20/0/0/0"))
	backlog := posts(a, 80)
	a.Publish(backlog...)
	upstream := n.net.NewRelay()
	n.Admin("POST", "/firehose/sources", `{"url": %q}`, upstream.URL())
	n.AwaitConnected(2)
	newest := a.Post("newest")
	a.Publish(newest)
	upstream.Emit(newest)
	n.AwaitRead(a.Home(), upstream)
	require.Equal(t, 81, countKind(replayed(n, 5), a.DID, firehose.Commit), "a host over its limit is slowed, and nothing is dropped")
}

// indigo's relay forwards #identity with its time but without its handle (cmd/relay/relay/ingest.go).
func TestIdentityFromARelayAndItsPDSPassesOnce(t *testing.T) {
	n, a, _ := relayOf(t)
	upstream := n.addRelay()
	event := a.Identity()
	stripped := *event.Identity
	stripped.Handle = nil
	a.Publish(event)
	upstream.Emit(simnet.Event{Identity: &stripped})
	n.AwaitRead(a.Home(), upstream)
	require.Equal(t, 1, countKind(replayed(n, 5), a.DID, firehose.Identity))
}

// Two honest relays carry the same complete stream. A backlog holds an account's
// return, five posts and another deactivation, and the other relay now answers first.
func TestTwoIdenticalRelaysLoseNothing(t *testing.T) {
	net := network(t)
	one, two := net.NewRelay(), net.NewRelay()
	n := start(t, net, relay(one, two))
	n.AwaitConnected(2)
	a, events := net.NewPDS().Join(plain)
	events = append(events, a.SetStatus("deactivated"))
	one.Emit(events...)
	n.AwaitRead(one)
	two.Emit(events...)
	n.AwaitRead(two)

	backlog := slices.Concat(testclient.These(a.SetStatus("")), posts(a, 5), testclient.These(a.SetStatus("deactivated")))
	two.Emit(backlog...)
	n.AwaitRead(two)
	one.Emit(backlog...)
	n.AwaitRead(one)
	got, rejected := replayed(n, 6), n.Stats().Rejected
	t.Logf("%d of %d events came out; contradicted %d, inactive %d", len(got), len(backlog), rejected["contradicted"], rejected["inactive"])
	testclient.RequireEvents(t, backlog, got)
}

// A host dates each event when it sends it, also on replay.
func TestHostRestampsReplayedEvents(t *testing.T) {
	t.Parallel()
	for _, last := range []string{"commit", "account"} {
		t.Run("last is "+last, func(t *testing.T) {
			net := network(t)
			host := net.NewPDS()
			a := net.NewAccount(host, plain)
			events := testclient.These(a.Identity(), a.SetStatus(""), a.Commit(), a.SetStatus("deactivated"), a.SetStatus(""))
			if last == "commit" {
				events = append(events, a.Post("one"))
			}
			host.Emit(events...)
			n := start(t, net, pds(host))
			feed := n.Firehose("cursor=0")
			feed.Await(len(events))
			n.AwaitRead(host)

			var again []simnet.Event
			for i, e := range events {
				now := time.Now().Add(time.Duration(i-len(events)) * time.Microsecond).UTC().Format("2006-01-02T15:04:05.000000Z")
				switch {
				case e.Commit != nil:
					e = e.Edit(func(c *commit) { c.Time = now })
				case e.Account != nil:
					e.Account = new(*e.Account)
					e.Account.Time = now
				default:
					e.Identity = new(*e.Identity)
					e.Identity.Time = now
				}
				again = append(again, e)
			}
			host.Reset(0, again...) // the same events under the same numbers
			post := a.Post("after the reconnect")
			host.Emit(post)
			require.True(t, carried(n, feed, host, post))
			assert.Zero(t, n.Source(host).Stats.SequenceChanges, "dials: %q", host.Dials())
			assert.Len(t, story(feed, a, 1), len(events)+1)
		})
	}
}

// One PDS answers under a second hostname, which somebody submits.
func TestPDSUnderASecondName(t *testing.T) {
	n, a, out := relayOf(t, realRetry)
	target, err := url.Parse(a.Home().URL())
	require.NoError(t, err)
	alias := simnet.Serve(httputil.NewSingleHostReverseProxy(target).ServeHTTP)
	t.Cleanup(alias.Close)
	n.Do("POST", testclient.Sync("requestCrawl"), fmt.Sprintf(`{"hostname": %q}`, alias.Name())).Is(200)
	testclient.Eventually(t, "it is dialled", func() bool { return len(a.Home().Dials()) > 1 })
	lookups := n.net.Lookups.Load()
	out.passes(a.Home(), posts(a, 30)...)
	testclient.Eventually(t, "the alias is dropped", func() bool {
		out.passes(a.Home(), a.Post("more"))
		return a.Home().Connections() == 1
	})
	require.Equal(t, lookups, n.net.Lookups.Load())
	n.Do("GET", testclient.Sync("getHostStatus?hostname=")+alias.Name(), "").Is(200, "another name of "+a.Home().Name())
	out.passes(a.Home(), a.Identity(), a.SetStatus("deactivated"), a.SetStatus(""), a.Post("back"))
	require.Equal(t, int64(1), n.Source(a.Home()).Stats.Accounts)

	// An account whose document has the second name brings it back.
	b := n.net.NewAccount(a.Home(), plain)
	serveDocument(t, n.net, b, func(doc object) { doc["service"].([]any)[0].(object)["serviceEndpoint"] = alias.URL() })
	out.passes(a.Home(), b.Commit(), b.Post("under the other name"))
}

// realRetry gives sources the time that they have in production to show where they are.
func realRetry(s *setup) { s.timing.Retry = time.Second }

// addRelay connects a new relay, from the start of its sequence.
func (n *node) addRelay() *simnet.Host {
	upstream := n.net.NewRelay()
	n.Admin("POST", "/firehose/sources", `{"url": %q, "cursor": 0}`, upstream.URL())
	n.awaitSource(upstream, "is connected", func(s api.Source) bool { return s.Connected })
	return upstream
}

// twoRelays starts a relay of two relays that have both carried an account's first events.
func twoRelays(t *testing.T, options ...option) (n *node, a *simnet.Account, out *expecting, one, two *simnet.Host) {
	net := network(t)
	one, two = net.NewRelay(), net.NewRelay()
	n = start(t, net, append(options, relay(one, two))...)
	n.AwaitConnected(2)
	a, joined := net.NewPDS().Join(plain)
	out = n.expecting()
	out.passes(one, joined...)
	two.Emit(joined...)
	n.AwaitRead(one, two)
	return n, a, out, one, two
}

func TestGapsAreFilledWhenNoSourceIsComplete(t *testing.T) {
	n, a, out, one, two := twoRelays(t)
	events := posts(a, 30)
	for i, e := range events {
		if i%3 != 0 {
			one.Emit(e)
		}
	}
	n.awaitHeld(1)
	require.Contains(t, n.Repo(a.DID).Held, "another source")
	n.restart()
	for i, e := range events {
		if i%3 != 1 {
			two.Emit(e)
		}
	}
	n.Firehose("cursor=0").Expect(out.want, events)
	require.Zero(t, n.Stats().ChainBreaks)
}

func TestWhatEndsTheWaitForAGap(t *testing.T) {
	for name, c := range map[string]struct {
		gapWait time.Duration
		end     func(n *node, other *simnet.Host, after simnet.Event)
	}{
		"gap_wait":                 {300 * time.Millisecond, func(*node, *simnet.Host, simnet.Event) {}},
		"a gap_wait of 0":          {0, func(*node, *simnet.Host, simnet.Event) {}},
		"the other lacks them too": {time.Hour, func(_ *node, other *simnet.Host, after simnet.Event) { other.Emit(after) }},
		"the other passes the moment": {time.Hour, func(n *node, other *simnet.Host, _ simnet.Event) {
			other.Emit(n.net.NewAccount(n.net.NewPDS(), plain).Commit())
		}},
		"the other goes offline": {time.Hour, func(_ *node, other *simnet.Host, _ simnet.Event) {
			other.Refuse("", http.StatusBadGateway)
			other.Disconnect()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			n, a, out, one, two := twoRelays(t, func(s *setup) { s.GapWait = c.gapWait })
			before, lost, after := a.Post("before"), a.Post("lost"), a.Post("after")
			out.passes(one, before)
			one.Emit(after)
			c.end(n, two, after)
			require.True(t, carried(n, out.Feed, one, after))

			one.Emit(lost, before)
			n.AwaitRead(one)
			n.AwaitRejected("late", 1)
			require.Equal(t, int64(1), n.Stats().ChainBreaks)
			n.restart()
			require.Equal(t, []api.Gap{{After: before.Commit.Rev, Before: after.Commit.Rev}}, n.Repo(a.DID).Gaps)
		})
	}
}

func TestFirstSightOfAnAccountWaitsForASourceThatIsBehind(t *testing.T) {
	net := network(t)
	ahead, behind := net.NewRelay(), net.NewRelay()
	a := withRecords(net.NewPDS(), net, things, 3)
	events, answer := posts(a, 5), make(chan struct{})
	ahead.Emit(events[4])
	behind.Emit(events...)
	behind.Intercept(func(http.ResponseWriter, *http.Request) bool { <-answer; return false })
	n := start(t, net, realRetry)
	for _, h := range []*simnet.Host{behind, ahead} {
		n.Admin("POST", "/firehose/sources", `{"url": %q, "cursor": 0}`, h.URL())
	}
	testclient.Eventually(t, "it waits", func() bool { return strings.Contains(n.Repo(a.DID).Held, "another source") })
	close(answer)
	n.expecting().also(events...)
}

func TestRestampedCopiesPassOnce(t *testing.T) {
	n, a, out, one, two := twoRelays(t)
	out.passes(one, a.Identity(), a.SetStatus("deactivated"), a.SetStatus(""), a.Sync())
	two.Emit(a.Identity(), a.Claim("deactivated"), a.Claim(""), a.Sync())
	n.AwaitRead(two)
	out.passes(two, a.Identity(), a.SetStatus("deactivated"))
}

// The source that has the missing commit sends an #identity before it, which is not dated when it happened.
func TestGapIsFilledFromBehindAnUndatedNotice(t *testing.T) {
	t.Parallel()
	for name, stamp := range map[string]func() string{
		"no time":   func() string { return "" },
		"restamped": func() string { return time.Now().UTC().Format(time.RFC3339Nano) },
	} {
		t.Run(name, func(t *testing.T) {
			n, a, _, one, two := twoRelays(t, realRetry)
			a.Rename("renamed.sim.test")
			notice, missing, after := a.Identity(), a.Post("missing"), a.Post("after")
			one.Emit(after)
			n.awaitHeld(1)
			notice.Identity.Time = stamp()
			two.Emit(notice, missing, after)
			n.AwaitRead(one, two)
			require.Equal(t, 2, countKind(replayed(n, 5), a.DID, firehose.Commit), stateOf(n, a))
		})
	}
}

func TestGapIsFilledByAHostThatTheDirectoryHasYetToName(t *testing.T) {
	net := network(t)
	upstream, next := net.NewRelay(), net.NewPDS()
	n := start(t, net, relay(upstream), pds(next), func(s *setup) { s.timing.Refresh = 2 * time.Second })
	n.AwaitConnected(2)
	a, joined := net.NewPDS().Join(plain)
	out := n.expecting()
	out.passes(upstream, joined...)

	stale := lagging(n, a)
	net.PLC.Intercept(func(w http.ResponseWriter, r *http.Request) bool { stale(w, r); return true })
	a.Move(next)
	moved, omitted, after := a.Identity(), a.Post("only the new host has it"), a.Post("after")
	out.passes(upstream, moved)
	upstream.Emit(after)
	n.awaitHeld(1)
	next.Emit(moved, omitted, after)
	net.PLC.Intercept(nil)
	out.also(omitted, after)
}
