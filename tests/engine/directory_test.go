package engine_test

import (
	"net/http"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// plc LOCAL-REPLICA PRIMARY: the replica lags, and the primary answers 429 for a moment.
func TestLaggingFirstPLCLosesNothingWhileTheSecondIsDown(t *testing.T) {
	replica := simnet.Serve(http.NotFound)
	t.Cleanup(replica.Close)
	n, a, _ := relayOf(t, func(s *setup) { s.PLC = append([]endpoint.Endpoint{address(replica.URL())}, s.PLC...) })
	n.net.PLC.Refuse("", http.StatusTooManyRequests)
	b, joined := a.Home().Join(plain)
	time.Sleep(time.Second)
	n.net.PLC.Intercept(nil)
	n.AwaitRead(a.Home())
	t.Logf("did_not_found %d", n.Stats().Rejected["did_not_found"])
	got := slices.DeleteFunc(replayed(n, 0), func(f *firehose.Frame) bool { return f.DID != b.DID })
	require.Equal(t, len(joined), len(got))
}

// The new host speaks just before the PLC directory shows the move. Once it does, its commits must pass.
func TestNewHostPassesOnceTheDocumentNamesIt(t *testing.T) {
	n, a, _ := relayOf(t, func(s *setup) { s.timing.Refresh = 2 * time.Second }) // the production value
	next := n.net.NewPDS()
	n.Admin("POST", "/firehose/sources", `{"url": %q, "is_pds": true}`, next.URL())
	next.Emit(a.Identity(), a.Claim(""), a.Sync(), a.Post("early"))
	n.AwaitRejected("wrong_host", 3)

	a.Move(next)
	lookups, head := n.net.Lookups.Load(), n.Stats().Log.HeadSeq
	time.Sleep(3 * time.Second)
	next.Emit(posts(a, 10)...)
	n.AwaitRead(next)
	t.Logf("look-ups after the move %d, wrong_host %d", n.net.Lookups.Load()-lookups, n.Stats().Rejected["wrong_host"])
	require.Equal(t, 10, countKind(replayed(n, head+1), a.DID, firehose.Commit))
}

// The reference schema lets any service have a map as its endpoint.
func TestDocumentWithAnUnrelatedStructuredService(t *testing.T) {
	t.Parallel()
	for name, service := range map[string]object{
		"string":        {"id": "#site", "type": "LinkedDomains", "serviceEndpoint": "https://site.test"},
		"map":           {"id": "#site", "type": "LinkedDomains", "serviceEndpoint": object{"origins": []any{"https://site.test"}}},
		"list":          {"id": "#inbox", "type": "DIDCommMessaging", "serviceEndpoint": []any{"https://inbox.test"}},
		"list of types": {"id": "#site", "type": []any{"LinkedDomains", "Homepage"}, "serviceEndpoint": "https://site.test"},
	} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			host := net.NewPDS()
			a := net.NewAccount(host, simnet.Style{})
			serveDocument(t, net, a, func(doc object) { doc["service"] = append(doc["service"].([]any), service) })
			n := start(t, net, pds(host), func(s *setup) { s.timing.Hold = time.Second })
			feed, post := n.Firehose("cursor=0"), a.Post("hello")
			a.Publish(post)
			require.True(t, carried(n, feed, host, post), stateOf(n, a))
		})
	}
}

func documentPasses(t *testing.T, edit func(did string, doc object)) (*node, *simnet.Account, *testclient.Feed) {
	net := network(t)
	host := net.NewPDS()
	a := net.NewAccount(host, plain)
	serveDocument(t, net, a, func(doc object) { edit(string(a.DID), doc) })
	n := start(t, net, pds(host), indexing(everything))
	feed, post := n.Firehose("cursor=0"), a.Post("hello")
	a.Publish(post)
	require.True(t, carried(n, feed, host, post), stateOf(n, a))
	require.True(t, inSync(n, a), stateOf(n, a))
	return n, a, feed
}

// The PDS service has an absolute id.
func TestDocumentWithAbsoluteServiceID(t *testing.T) {
	documentPasses(t, func(did string, doc object) {
		service := doc["service"].([]any)[0].(object)
		service["id"], service["serviceEndpoint"] = did+"#atproto_pds", service["serviceEndpoint"].(string)+"/"
	})
}

// No @context.
func TestDocumentWithoutContext(t *testing.T) {
	documentPasses(t, func(_ string, doc object) { delete(doc, "@context") })
}

// Several handles and other URIs in alsoKnownAs.
func TestDocumentWithManyAliases(t *testing.T) {
	n, a, feed := documentPasses(t, func(_ string, doc object) {
		doc["alsoKnownAs"] = []any{"https://code.test/someone", "dns:first.test", "at://First.Sim.Test", "at://second.sim.test"}
	})
	for _, handle := range []string{"first.sim.test", "second.sim.test"} {
		e := a.Identity()
		e.Identity.Handle = &handle
		a.Publish(e)
	}
	frames := feed.Frames(3)
	require.Equal(t, []string{"first.sim.test", "first.sim.test"}, []string{frames[1].Handle, frames[2].Handle})
	require.Equal(t, "first.sim.test", n.Repo(a.DID).Handle)
}

// lagging serves the directory's present answer for an account, whatever changes.
func lagging(n *node, a *simnet.Account) http.HandlerFunc {
	doc := (&testclient.Client{T: n.T, Base: n.net.PLC.URL()}).Do("GET", "/"+string(a.DID), "").Is(200).Body
	return serveBytes([]byte(doc))
}

func TestChangeAnnouncedBeforeTheDirectoryShowsIt(t *testing.T) {
	for name, change := range map[string]func(a *simnet.Account, other *simnet.Host){
		"rotation":  func(a *simnet.Account, _ *simnet.Host) { a.RotateKey() },
		"migration": func(a *simnet.Account, other *simnet.Host) { a.Move(other) },
		"handle":    func(a *simnet.Account, _ *simnet.Host) { a.Rename("new.test") },
	} {
		t.Run(name, func(t *testing.T) {
			n, a, out := relayOf(t, func(s *setup) { s.timing.Refresh = 2 * time.Second })
			other, stale := n.net.NewPDS(), lagging(n, a)
			n.Admin("POST", "/firehose/sources", `{"url": %q, "is_pds": true}`, other.URL())
			var asked atomic.Int64
			n.net.PLC.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
				lags := asked.Add(1) <= 2
				if lags {
					stale(w, r)
				}
				return lags
			})
			change(a, other)
			announced := a.Identity()
			out.passes(a.Home(), announced, a.SetStatus(""), a.Post("at once"))
			require.Equal(t, *announced.Identity.Handle, out.Frames(5)[4].Handle)
		})
	}
}

func TestStuckReplicaIsOverruledButBringsBackNoKey(t *testing.T) {
	n, a, out := relayOf(t)
	replica := simnet.Serve(lagging(n, a))
	t.Cleanup(replica.Close)
	n.reload(pds(a.Home()), func(s *setup) { s.PLC = append([]endpoint.Endpoint{address(replica.URL())}, s.PLC...) })
	old := a.RotateKey()
	out.passes(a.Home(), a.Post("new key"))
	a.Publish(a.Forge(old, ""))
	out.passes(a.Home(), a.Post("still the new key"))
	n.AwaitRejected("bad_signature", 1)
}

func TestLookUpsAreBoundedByRateAlone(t *testing.T) {
	const accounts = 100
	net := network(t)
	host, all := net.NewPDS(), make(chan struct{})
	var waiting atomic.Int64
	net.PLC.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if waiting.Add(1) == accounts {
			close(all)
		}
		select {
		case <-all:
		case <-r.Context().Done():
		}
		return false
	})
	var events []simnet.Event
	for range accounts {
		events = append(events, net.NewAccount(host, plain).Commit())
	}
	began := time.Now()
	start(t, net, pds(host), func(s *setup) { s.PLCRate, s.timing.Request = 100, time.Minute }).expecting().passes(host, events...)
	require.Greater(t, time.Since(began), 900*time.Millisecond)
}

func TestBusyHostAndBackfillLeaveOthersTheirLookUps(t *testing.T) {
	net := network(t)
	busy, quiet := net.NewPDS(), net.NewPDS()
	load := net.NewLoad(1)
	n := start(t, net, pds(busy, quiet), func(s *setup) { s.PLCRate = 5 })
	for i := range 400 { // each a minute's worth and more
		busy.Emit(net.NewAccount(busy, plain).Commit())
		go func() { _, _ = n.engine.Load().Resolver.Refresh(t.Context(), load.DID(i)) }()
	}
	testclient.Eventually(t, "many wait", func() bool { return n.Stats().HeldAccounts > 300 })
	first := net.NewAccount(quiet, plain).Commit()
	quiet.Emit(first)
	require.True(t, carried(n, n.Firehose("cursor=0"), quiet, first))
	require.Greater(t, n.Stats().HeldAccounts, int64(200))
	require.LessOrEqual(t, net.Lookups.Load(), n.Stats().Accepted+5, "background work waits")
}

func TestExpiredIdentityServesWhileItIsRenewed(t *testing.T) {
	n, a, out := relayOf(t, func(s *setup) { s.timing.Request = time.Hour })
	cache, answer := n.engine.Load().Journal.Identities, make(chan struct{})
	id, _ := cache.Get(a.DID)
	id.Resolved = time.Now().Add(-48 * time.Hour)
	cache.Put(a.DID, id)
	n.net.PLC.Intercept(func(http.ResponseWriter, *http.Request) bool { <-answer; return false })
	a.Rename("renewed.test")
	out.passes(a.Home(), a.Post("at once"))
	close(answer)
	testclient.Eventually(t, "it is renewed", func() bool { return n.Repo(a.DID).Handle == "renewed.test" })
}

func TestManyWaitingEventsLeaveMemoryAndComeBackWhole(t *testing.T) {
	const accounts = 1200
	net := network(t)
	load := net.NewLoad(1)
	net.PLC.Refuse("", http.StatusBadGateway)
	n := start(t, net, pds(load.Hosts...), func(s *setup) { s.timing.Retry = 200 * time.Millisecond })
	var events []simnet.Event
	for range 2 {
		for i := range accounts {
			events = append(events, load.Commit(i))
		}
		load.Hosts[0].Emit(events[len(events)-accounts:]...)
		n.awaitHeld(accounts)
	}
	shelves := func() []string {
		files, err := filepath.Glob(filepath.Join(n.setup.dir, "tmp", "waiting-*"))
		require.NoError(t, err)
		return files
	}
	require.Len(t, shelves(), 1)
	net.PLC.Intercept(nil)
	n.expecting().also(events...)
	testclient.Eventually(t, "the file is gone", func() bool { return len(shelves()) == 0 })
}
