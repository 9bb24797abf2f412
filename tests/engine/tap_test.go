package engine_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/gorilla/websocket"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/tap"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// tapSite serves Tap's API on a port of its own.
func (n *node) tapSite(site tap.Site) *testclient.Client {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		site.Serve(n.engine.Load(), w, r, tap.Caller{User: "tester", Address: "127.0.0.1"})
	}))
	n.T.Cleanup(server.Close)
	return &testclient.Client{T: n.T, Base: server.URL}
}

var mainChannel = tap.Site{Channel: "main"}

// tapIndex must follow indexing.
func tapIndex(s *setup) { s.Index.Channels = []string{mainChannel.Channel} }

// patientChannels keeps a slow machine from causing a redelivery.
func patientChannels(s *setup) { s.timing.Retry = time.Second }

type tapEvent struct {
	testclient.Change
	Identity struct {
		DID, Handle, Status string
		IsActive            bool `json:"is_active"`
	}
}

func (e tapEvent) did() string  { return e.Record.DID + e.Identity.DID }
func (e tapEvent) path() string { return e.Record.Collection + "/" + e.Record.RKey }

func (e tapEvent) String() string {
	if e.Type == "identity" {
		return fmt.Sprint(e.Identity.Handle, " ", e.Identity.Status, " ", e.Identity.IsActive)
	}
	return e.Record.Action + " " + e.Record.RKey
}

// tapSocket reads a channel at the test's pace.
type tapSocket struct {
	*testclient.Feed
	read int
}

func openChannel(c *testclient.Client) *tapSocket { return &tapSocket{Feed: c.Listen("/channel")} }

// poll returns what has arrived since the last read.
func (s *tapSocket) poll() (events []tapEvent) {
	for _, message := range s.Messages()[s.read:] {
		events = append(events, testclient.Decode[tapEvent](s.T, message))
	}
	s.read += len(events)
	return events
}

func (s *tapSocket) next() tapEvent {
	s.T.Helper()
	s.read++
	return testclient.Decode[tapEvent](s.T, s.Await(s.read)[s.read-1])
}

// ack may fail, as it does for a client.
func (s *tapSocket) ack(e tapEvent) {
	_ = s.Conn.WriteMessage(websocket.TextMessage, fmt.Appendf(nil, `{"type":"ack","id":%d}`, e.ID))
}

// takes requires and acknowledges the next events.
func (s *tapSocket) takes(want ...string) {
	s.T.Helper()
	for _, text := range want {
		e := s.next()
		require.Equal(s.T, text, e.String())
		s.ack(e)
	}
}

// awaitDropped requires an end without a close frame.
func (s *tapSocket) awaitDropped() {
	s.T.Helper()
	require.Equal(s.T, websocket.CloseAbnormalClosure, s.AwaitClose().Code)
}

func outbox(c *testclient.Client) int64 {
	return testclient.Get[map[string]int64](c, "/stats/outbox-buffer")["outbox_buffer"]
}

func awaitDrained(c *testclient.Client) {
	c.T.Helper()
	testclient.Eventually(c.T, "the outbox is empty", func() bool { return outbox(c) == 0 })
}

func addRepos(c *testclient.Client, accounts ...*simnet.Account) {
	for _, a := range accounts {
		c.Do("POST", "/repos/add", fmt.Sprintf(`{"dids": [%q]}`, a.DID)).Is(200)
	}
}

func (n *node) consumer(stream string) api.Consumer {
	all := testclient.Get[[]api.Consumer](n.Client, "/admin/consumers")
	i := slices.IndexFunc(all, func(c api.Consumer) bool { return c.Stream == stream })
	require.GreaterOrEqual(n.T, i, 0, "%s is not in %v", stream, all)
	return all[i]
}

const unverified = "handle.invalid active true"

func TestChannelTellsAnAccountsLife(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a := withRecords(host, net, things, 2)
	n := start(t, net, pds(host), indexing(api.Filter{}), tapIndex, patientChannels)
	n.reload(n.options...)
	require.Len(t, n.logs.FilterMessageSnippet("resolve_handles is off").All(), 1)
	site := n.tapSite(mainChannel)
	s := openChannel(site)
	addRepos(site, a)
	s.takes(unverified, "create 00000", "create 00001")

	a.Publish(a.Commit(simnet.Put(things+"/00000", "changed")))
	s.takes("update 00000")
	a.Commit(simnet.Delete(things + "/00001"))
	a.Publish(a.Sync())
	s.takes("delete 00001")

	dns := nameServer(t)
	dns.SetHandle("new.sim.test", a.DID)
	n.reload(append(n.options, resolveHandles(dns))...)
	a.Rename("new.sim.test")
	a.Publish(a.Identity())
	s.takes("new.sim.test active true")
	site.Do("GET", "/info/"+string(a.DID), "").Is(200, `"handle":"new.sim.test"`, `"state":"active"`, `"records":1`)
	a.Rename("other.sim.test")
	dns.SetHandle("other.sim.test", net.NewAccount(host, plain).DID)
	a.Publish(a.Identity())
	s.takes(unverified)

	a.Publish(a.SetStatus("deactivated"))
	s.takes("handle.invalid deactivated false")
	a.Publish(a.SetStatus(""))
	s.takes(unverified, "create 00000")

	// Another channel gets everything, and has never seen the record.
	a.Publish(a.Commit(simnet.Put(things+"/00000", "again")))
	s.takes("update 00000")
	other := n.tapSite(tap.Site{Channel: "other", NoAcks: true})
	late := openChannel(other)
	awaitDrained(other)
	testclient.Eventually(t, "it has the record", func() bool {
		return slices.ContainsFunc(late.poll(), func(e tapEvent) bool { return e.String() == "create 00000" })
	})

	site.Do("POST", "/repos/remove", fmt.Sprintf(`{"dids": [%q]}`, a.DID)).Is(200)
	testclient.Eventually(t, "its records are gone", func() bool { return n.Stats().Index.Records == 0 })
	awaitDrained(site)
	n.stop()
	s.awaitDropped()
	require.Empty(t, s.poll(), "a removal sends no deletes")

	_, err := site.Dial("/channel")
	require.Error(t, err)
	require.NotErrorIs(t, err, websocket.ErrBadHandshake, "an HTTP error would stop the client for good")
	n.open()
	require.Zero(t, outbox(site))
}

// The stuck account has more events than a lane keeps.
func TestAnUnackedEventHoldsUpItsOwnAccountOnly(t *testing.T) {
	const records = 5000
	net := network(t)
	host := net.NewPDS()
	stuck, fine := withRecords(host, net, things, records), withRecords(host, net, things, 1)
	n := start(t, net, pds(host), indexing(api.Filter{}), tapIndex, patientChannels)
	site := n.tapSite(mainChannel)
	addRepos(site, stuck)
	n.awaitState(stuck, "synced")
	stuck.Publish(stuck.Commit(simnet.Put(things+"/live", "after the rest")))
	n.AwaitIndexed(stuck)
	addRepos(site, fine)

	followsFine := func(rkey string) {
		s := openChannel(site)
		fine.Publish(fine.Commit(simnet.Put(things+"/"+rkey, "new")))
		for e := (tapEvent{}); e.Record.RKey != rkey; {
			if e = s.next(); e.did() == string(fine.DID) {
				s.ack(e)
			}
			require.False(t, e.did() == string(stuck.DID) && e.Record.Live, "a live event waits for all before it")
		}
		n.AwaitIndexed(fine)
		testclient.Eventually(t, "only one account waits", func() bool {
			for _, e := range s.poll() {
				if e.did() == string(fine.DID) {
					s.ack(e)
				}
			}
			return n.consumer("channel").WaitingAccounts == 1
		})
	}
	followsFine("first")
	n.restart()
	followsFine("second")
	n.restart()

	s := openChannel(site)
	s.takes(unverified)
	for i := range records {
		s.takes(fmt.Sprintf("create %05d", i))
	}
	s.takes("create live")
	awaitDrained(site)
}

func TestRedeliveryKeepsTheIDAndDropsWhatWasReplaced(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a := withRecords(host, net, things, 1)
	n := start(t, net, pds(host), indexing(api.Filter{}))
	site := n.tapSite(mainChannel)
	addRepos(site, a)
	s := openChannel(site)
	// The identity event comes again too, if its ack is slow.
	nextRecord := func() (e tapEvent) {
		for e = s.next(); e.Type == "identity"; e = s.next() {
			s.ack(e)
		}
		return e
	}
	first, again := nextRecord(), nextRecord()
	require.Equal(t, first, again)

	a.Publish(a.Commit(simnet.Put(things+"/00000", "mended")))
	for again.ID == first.ID {
		again = nextRecord()
	}
	require.Equal(t, "create 00000", again.String(), "the first version was never acknowledged")
	require.Contains(t, string(again.Record.Record), "mended")
	openChannel(site).ack(again)
	awaitDrained(site)
}

func TestChannelStartsOverWithARebuiltIndex(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a := withRecords(host, net, things, 1)
	n := start(t, net, pds(host), indexing(api.Filter{}), patientChannels)
	site := n.tapSite(mainChannel)
	addRepos(site, a)
	for range 2 {
		openChannel(site).takes(unverified, "create 00000")
		awaitDrained(site)
		n.stop()
		require.NoError(t, os.RemoveAll(filepath.Join(n.setup.dir, engine.IndexDir)))
		n.open()
		n.AwaitIndexed(a)
		testclient.Eventually(t, "its one event waits", func() bool { return outbox(site) == 1 })
	}
}

func TestShutdownWaitsForAcks(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a := withRecords(host, net, things, 1)
	n := start(t, net, pds(host), indexing(api.Filter{}), patientChannels, func(s *setup) { s.timing.Tick = 2 * time.Second })
	site := n.tapSite(mainChannel)
	addRepos(site, a)
	s := openChannel(site)
	s.takes(unverified)
	last, closed := s.next(), make(chan error)
	go func() { closed <- n.engine.Load().Close() }()
	testclient.Eventually(t, "no socket is let in", func() bool { _, err := site.Dial("/channel"); return err != nil })
	s.ack(last)
	require.NoError(t, <-closed)
	s.awaitDropped()
	n.open()
	require.Zero(t, outbox(site))
}
