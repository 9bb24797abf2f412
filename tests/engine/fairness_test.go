package engine_test

import (
	"math"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// A busy account has moved away, and its history is still in its old host's window, which is read from 0.
func TestHistoryOfAMovedAccountDoesNotCutItsOldHostOff(t *testing.T) {
	net := network(t)
	old := net.NewPDS()
	bot := net.NewAccount(old, plain)
	for range 3000 {
		old.Emit(bot.Commit(simnet.Put(things+"/self", time.Now().String())))
	}
	bot.Move(net.NewPDS())
	_, joined := old.Join(plain)
	n := start(t, net, defaultTier("1000/0/0/0"), pds(old))
	feed := n.Firehose("cursor=0")
	began := time.Now()
	within(60*time.Second, func() bool { return len(feed.Messages()) >= len(joined) })
	cuts := len(old.Dials()) - 1
	t.Logf("the resident waited %s; cut off %d times, which is 5 minutes each in production", time.Since(began).Round(time.Second), cuts)
	require.Zero(t, cuts)
}

// A discovered host, whose own did:web look-ups hang, sends one #identity for another host's account.
func TestStrangerCannotParkAnotherHostsAccount(t *testing.T) {
	const request = time.Second // 10 s in production
	n, a, out := relayOf(t, func(s *setup) { s.timing.Request = request })
	user, joined := a.Home().Join(simnet.Style{Web: true})
	out.also(joined...)
	hanging := simnet.Serve(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	t.Cleanup(hanging.Close)
	stranger := n.net.NewPDS()
	for i := range 100 { // distinct DIDs that all lead to that server
		event := a.Identity()
		event.Identity.Did = "did:web:localhost%3A" + strings.Repeat("0", i) + strings.TrimPrefix(hanging.Name(), "localhost:")
		stranger.Emit(event)
	}
	n.requestCrawl(stranger.Name()).Is(200)
	n.awaitHeld(100)
	stranger.Emit(user.Identity())
	time.Sleep(200 * time.Millisecond)
	require.Less(t, delayOf(out.Feed, a.Home(), user.Post("from my own host, with a cached key"), 25*time.Second), 2*request)
}

// A discovered host's getRepoStatus hangs, and it has inactive accounts that commit.
func TestOneHostCannotTakeEveryProbe(t *testing.T) {
	const request = time.Second // 10 s in production
	n, a, out := relayOf(t, func(s *setup) { s.timing.Request = request })
	out.passes(a.Home(), a.SetStatus("deactivated"))
	stranger := n.net.NewPDS()
	hangOn(stranger, "getRepoStatus")
	for range 300 {
		b := n.net.NewAccount(stranger, plain)
		stranger.Emit(b.SetStatus("deactivated"), b.Commit())
	}
	n.requestCrawl(stranger.Name()).Is(200)
	out.Await(305)
	time.Sleep(300 * time.Millisecond)
	a.SetStatus("")
	require.Less(t, delayOf(out.Feed, a.Home(), a.Post("back"), 25*time.Second), 2*request)
}

// docs/operations.md: in a PLC outage "others go on, until their source has ... 8 MiB" waiting.
func TestHostWithOneHeldEventGoesOn(t *testing.T) {
	net := network(t)
	n := start(t, net)
	feed := n.Firehose("cursor=0")
	quiet := net.NewPDS()
	known, _ := quiet.Join(plain)
	n.requestCrawl(quiet.Name()).Is(200)
	feed.Await(4)

	net.PLC.Refuse("", http.StatusInternalServerError)
	for range 9 {
		busy := net.NewPDS()
		b := net.NewAccount(busy, plain)
		for range 850 {
			busy.Emit(b.Identity())
		}
		n.requestCrawl(busy.Name()).Is(200)
	}
	n.awaitHeld(9)
	time.Sleep(2 * time.Second)
	quiet.Emit(net.NewAccount(quiet, plain).Identity()) // 10 KiB waits
	require.Less(t, delayOf(feed, quiet, known.Post("needs no look-up"), 8*time.Second), 3*time.Second)
}

// A discovered host whose account_limit is 100.
func TestAccountLimitBoundsWhatAHostCanStore(t *testing.T) {
	net := serialNetwork(t)
	load := net.NewLoad(1)
	host := load.Hosts[0]
	n := start(t, net, defaultTier("1000000/0/0/0/100"))
	template := net.NewAccount(host, plain)
	const count = 5000
	for i := range count {
		event := template.Identity()
		event.Identity.Did, event.Identity.Handle = string(load.DID(i)), nil
		host.Emit(event)
	}
	before := n.Stats().DBBytes
	n.requestCrawl(host.Name()).Is(200)
	n.AwaitRead(host)
	j := n.engine.Load().Journal
	require.NoError(t, j.Checkpoint(t.Context()))
	n.Admin("PUT", "/pds/banned", `{"host": %q}`, host.Name())
	dids, err := j.Accounts.DIDs("", math.MaxInt)
	require.NoError(t, err)
	t.Logf("%d accounts stored for ever, %d bytes each; the host shows %d accounts", len(dids), (n.Stats().DBBytes-before)/count, n.Source(host).Stats.Accounts)
	require.LessOrEqual(t, len(dids), 1000)
}

// One account behind a relay writes large records while its DID does not resolve.
func TestUnresolvableAccountDoesNotStallItsRelay(t *testing.T) {
	net := network(t)
	upstream := net.NewRelay()
	n := start(t, net, relay(upstream))
	n.AwaitConnected(1)
	a, joined := net.NewPDS().Join(plain)
	out := n.expecting()
	out.passes(upstream, joined...)

	stuck, text := net.NewAccount(net.NewPDS(), plain), strings.Repeat("x", 900<<10)
	net.PLC.Refuse(stuck.DID.Identifier(), http.StatusBadGateway)
	for i := range 80 {
		upstream.Emit(stuck.Commit(simnet.Put(simnet.Posts+"/large", text[i:])))
	}
	post := a.Post("on another host")
	upstream.Emit(post)
	require.True(t, soon(func() bool { return hasEvent(out.Feed, post) }), "it waits for the other account's hold to end")
}
