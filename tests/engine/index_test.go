package engine_test

import (
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

const (
	signal = "my.app.record"
	things = "com.example.thing"
)

var (
	everything = api.Filter{Mode: api.ModeFull}
	oneApp     = api.Filter{Signals: []string{signal}}
)

// withRecords makes an account that has been silent on the firehose.
func withRecords(h *simnet.Host, net *simnet.Network, collection string, n int) *simnet.Account {
	a := net.NewAccount(h, plain)
	writes := make([]simnet.Write, n)
	for i := range writes {
		writes[i] = simnet.Put(fmt.Sprintf("%s/%05d", collection, i), fmt.Sprint("record ", i))
	}
	a.Commit(writes...)
	return a
}

func (n *node) track(accounts ...*simnet.Account) {
	for _, a := range accounts {
		n.Admin("PUT", "/repos", `{"did": %q}`, a.DID).Is(200, string(a.DID))
	}
}

func (n *node) awaitRejection(a *simnet.Account, reason string) {
	n.T.Helper()
	testclient.Eventually(n.T, "the account shows "+reason, func() bool { r := n.Repo(a.DID).LastRejection; return r != nil && r.Reason == reason })
}

// changes lists the record events of a /stream feed, once it has n, as "action rkey" with a * for live.
func changes(feed *testclient.Feed, n int) (told []string) {
	feed.T.Helper()
	testclient.Eventually(feed.T, fmt.Sprint(n, " records change"), func() bool {
		told = nil
		for _, message := range feed.Messages() {
			if c := testclient.Decode[testclient.Change](feed.T, message); c.Type == "record" && c.Record.Live {
				told = append(told, c.Record.Action+" "+c.Record.RKey+"*")
			} else if c.Type == "record" {
				told = append(told, c.Record.Action+" "+c.Record.RKey)
			}
		}
		return len(told) >= n
	})
	return told
}

func TestDiscoveryFromTheFirehose(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	user, bystander, excluded := withRecords(host, net, things, 3), withRecords(host, net, things, 3), withRecords(host, net, things, 3)
	n := start(t, net, pds(host), indexing(api.Filter{Signals: []string{"my.app.*"}, Excludes: []string{string(excluded.DID)}}))
	out := n.expecting()
	out.passes(host, bystander.Post("hello"), excluded.Commit(simnet.Put(signal+"/a", "a")), user.Commit(simnet.Put(signal+"/a", "a")))
	n.AwaitIndexed(user)
	require.Nil(t, n.Records(bystander.DID))
	require.Nil(t, n.Records(excluded.DID))

	feed := n.Listen("/stream")
	for i, write := range []simnet.Write{simnet.Put(things+"/new", "1"), simnet.Put(things+"/new", "2"), simnet.Delete(things + "/new")} {
		user.Publish(user.Commit(write))
		changes(feed, i+1)
	}
	require.Equal(t, []string{"create new*", "update new*", "delete new*"}, changes(feed, 3))
	require.Equal(t, []string{"create a*", "create 00000", "create 00001", "create 00002", "delete new*"}, changes(n.Listen("/stream?cursor=0"), 5))

	user.Rename("renamed.test")
	user.Publish(user.Identity())
	require.JSONEq(t, fmt.Sprintf(`{"id": 8, "type": "identity", "identity": {"did": %q, "handle": "renamed.test"}}`, user.DID), string(feed.Await(4)[3]))
	require.Equal(t, int64(1), n.Stats().Index.Backfilled)
	n.Do("GET", "/stream?cursor=99", "").Is(400, "FutureCursor")
}

func TestRecordQueries(t *testing.T) {
	net := network(t)
	a := withRecords(net.NewPDS(), net, things, 5)
	a.Commit(simnet.Put(things+"2/x", "a neighbouring collection"), simnet.Put(things+".sub/x", "another"))
	n := start(t, net, indexing(oneApp))
	n.track(a)
	n.AwaitIndexed(a)

	base := "/xrpc/com.atproto.repo.%s?repo=" + string(a.DID) + "&collection=" + things + "&%s"
	list := func(query string) (keys string, cursor string) {
		page := testclient.Get[index.RecordPage](n.Client, fmt.Sprintf(base, "listRecords", query))
		for _, r := range page.Records {
			keys += r.URI[len(r.URI)-1:]
		}
		return keys, page.Cursor
	}
	for query, want := range map[string][2]string{
		"": {"43210", ""}, "limit=2": {"43", "00003"}, "limit=2&cursor=00003": {"21", "00001"}, "limit=5": {"43210", ""},
		"reverse=true&limit=3": {"012", "00002"}, "reverse=true&cursor=00002": {"34", ""},
	} {
		keys, cursor := list(query)
		require.Equal(t, want, [2]string{keys, cursor}, query)
	}
	get := func(method, query string) testclient.Response {
		return n.Do("GET", fmt.Sprintf(base, method, query), "")
	}
	get("getRecord", "rkey=00001").Is(200, `"value":{"text":"record 1"`, a.Records()[things+"/00001"])
	get("getRecord", "rkey=00001&cid=other").Is(400, "RecordNotFound")
	get("getRecord", "rkey=none").Is(400, "RecordNotFound")
	get("getRecord", "rkey=..").Is(400, "rkey")
	get("listRecords", "limit=101").Is(400, "limit")
	get("describeRepo", "").Is(200, `"handle":"user0.sim.test"`, a.Home().URL())
}

func TestResyncEmitsTheExactDifference(t *testing.T) {
	for name, announce := range map[string]func(*simnet.Account) simnet.Event{
		"chain break":     func(a *simnet.Account) simnet.Event { return a.Commit() },
		"newer #sync":     func(a *simnet.Account) simnet.Event { return a.Sync() },
		"unproved commit": func(a *simnet.Account) simnet.Event { return a.Commit().Edit(func(c *commit) { c.PrevData = nil }) },
	} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			a := withRecords(net.NewPDS(), net, things, 3)
			n := start(t, net, pds(a.Home()), indexing(oneApp))
			n.track(a)
			n.AwaitIndexed(a)
			feed := n.Listen("/stream")
			a.Commit(simnet.Delete(things+"/00000"), simnet.Put(things+"/00002", "changed"), simnet.Put(things+"/new", "new"))
			a.Publish(announce(a))
			n.AwaitIndexed(a)
			require.Equal(t, []string{"delete 00000", "update 00002", "create new"}, changes(feed, 3))
		})
	}
}

func TestLargeDifferenceSpansChunks(t *testing.T) {
	net := network(t)
	a := withRecords(net.NewPDS(), net, things, 17_000)
	n := start(t, net, indexing(oneApp))
	n.track(a)
	synced := func() bool { return n.Repo(a.DID).Index.Rev == a.Sync().Sync.Rev }
	testclient.Eventually(t, "it is fetched", synced)
	var replica testclient.Replica
	replica.CatchUp(n.Client)

	writes := []simnet.Write{simnet.Put("app.first.one/a", "a"), simnet.Put("org.last.one/z", "z")}
	for i := range 16_000 {
		if i%3000 != 0 {
			writes = append(writes, simnet.Delete(fmt.Sprintf("%s/%05d", things, i)))
		}
	}
	a.Commit(writes...)
	n.Admin("POST", "/repos/resync", `[{"did": %q}]`, a.DID)
	testclient.Eventually(t, "it is fetched again", synced)
	n.AwaitIndexed(a)
	replica.CatchUp(n.Client)
	replica.Require(t, a)
	require.Equal(t, int64(17_000+len(writes)), replica.LastID)
}

func TestMissedLastCommitIsFoundByTheAudit(t *testing.T) {
	n, a, _ := relayOf(t, indexing(everything), func(s *setup) { s.timing.Repeat = 300 * time.Millisecond })
	n.AwaitIndexed(a)
	a.Post("never on the firehose")
	n.AwaitIndexed(a)
}

func TestInactiveAndDeletedAccounts(t *testing.T) {
	n, a, _ := relayOf(t, indexing(everything))
	a.Publish(a.Post("secret"))
	n.AwaitIndexed(a)
	var early testclient.Replica
	early.CatchUp(n.Client)
	replayed := func() string { return string(bytes.Join(n.Listen("/stream?cursor=0").Await(1), nil)) }

	a.Publish(a.SetStatus("deactivated"))
	n.AwaitIndexed(a)
	n.Do("GET", "/xrpc/com.atproto.repo.describeRepo?repo="+string(a.DID), "").Is(400, "RepoDeactivated")
	n.Do("GET", testclient.Sync("listReposByCollection?collection=")+simnet.Posts, "").Is(200, `"repos":[]`)
	var meanwhile testclient.Replica
	meanwhile.CatchUp(n.Client)
	require.Empty(t, meanwhile.Records)

	a.Publish(a.SetStatus(""))
	n.AwaitIndexed(a)
	meanwhile.CatchUp(n.Client)
	meanwhile.Require(t, a)

	n.Admin("PUT", "/takedowns", `{"did": %q}`, a.DID)
	require.Nil(t, n.Records(a.DID))
	n.Admin("DELETE", "/takedowns", `{"did": %q}`, a.DID)
	n.AwaitIndexed(a)

	// A deletion that the PDS does not confirm purges nothing.
	feed := n.Listen("/stream")
	a.Publish(a.Claim("deleted"))
	testclient.Eventually(t, "it is served again", func() bool { return len(changes(feed, 0)) > 0 })
	require.NotContains(t, strings.Join(changes(feed, 0), ","), "delete")
	n.AwaitIndexed(a)

	a.Publish(a.SetStatus("deleted"))
	testclient.Eventually(t, "it is purged", func() bool { return n.Stats().Index.Records == 0 })
	require.NotContains(t, replayed(), "secret")
	early.CatchUp(n.Client)
	early.Require(t, a)
}

func TestLargeAccountIsSentAgainOnItsReturn(t *testing.T) {
	net := network(t)
	a := withRecords(net.NewPDS(), net, things, 6000)
	n := start(t, net, pds(a.Home()), indexing(oneApp))
	n.track(a)
	n.AwaitIndexed(a)
	a.Publish(a.SetStatus("deactivated"))
	n.AwaitIndexed(a)
	var replica testclient.Replica
	replica.CatchUp(n.Client)

	for range 20 {
		a.Publish(a.SetStatus(""), a.SetStatus("deactivated"))
	}
	a.Publish(a.SetStatus(""))
	testclient.Eventually(t, "all is sent again", func() bool {
		replica.CatchUp(n.Client)
		return len(replica.Records[string(a.DID)]) == 6000 && !replica.Inactive[string(a.DID)]
	})
	require.Less(t, replica.LastID, int64(8*6000), "quick changes of status merge")
}

func TestAccountThatReturnsWhileExcludedIsShownAgain(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	out.passes(a.Home(), a.Post("hello"), a.SetStatus("deactivated"))
	testclient.Eventually(t, "it is inactive", func() bool { ix := n.Repo(a.DID).Index; return ix != nil && ix.State == "inactive" })
	n.Admin("PATCH", "/filter", `{"excludes": [%q]}`, a.DID)
	testclient.Eventually(t, "it is purged", func() bool { return n.Stats().Index.Queued == 0 })
	out.passes(a.Home(), a.SetStatus(""))
	n.Admin("PATCH", "/filter", `{"excludes": []}`)
	n.AwaitIndexed(a)
	var replica testclient.Replica
	replica.CatchUp(n.Client)
	replica.Require(t, a)
}

func TestIdentityAloneTracksNobody(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	n.AwaitIndexed(a)
	stranger := withRecords(a.Home(), n.net, things, 1)
	out.passes(a.Home(), stranger.Identity(), a.Post("later"))
	n.AwaitIndexed(a)
	require.False(t, n.Repo(stranger.DID).Tracked)
	require.Contains(t, string(n.Listen("/stream?cursor=0").Await(1)[0]), `"handle":"user0.sim.test"`)
}

func TestRepoRoutes(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a, b := withRecords(host, net, signal, 2), withRecords(host, net, things, 2)
	n := start(t, net, pds(host), indexing(oneApp))
	one, two := fmt.Sprintf(`{"did": %q}`, a.DID), fmt.Sprintf(`{ "did": " %s " }`, b.DID)
	n.Do("PUT", "/admin/repos", one+"\n"+`{"did": "bob"}`).Is(400, "item 2", "bob")
	n.Do("PUT", "/admin/repos", "["+one).Is(400, "item")
	n.Do("PUT", "/admin/repos", "\n"+string(a.DID)+"\nbob\n").Is(400, "line 3", "bob")
	n.Do("PUT", "/admin/repos", "").Is(400, "one to a line")
	require.Zero(t, n.Stats().Index.Repos)

	lines, bare := one+"\n"+two, fmt.Sprintf("# ours\n%s\n\n%s # b\n", a.DID, b.DID)
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(lines)
	require.NoError(t, err)
	for _, body := range []string{lines, "\ufeff" + one + "\r\n\r\n  " + two + " \r\n", "[" + one + ",\r\n" + two + "]\r\n", utf16, bare} {
		require.Len(t, strings.Fields(n.Do("PUT", "/admin/repos", body).Is(200).Body), 2)
		n.AwaitIndexed(a, b)
		require.Len(t, testclient.Decode[[]string](t, n.With("Accept", "application/json").Do("DELETE", "/admin/repos", body).Body), 2)
	}
	testclient.Eventually(t, "the records are removed", func() bool { return n.Stats().Index.Records == 0 })

	a.Publish(a.Commit(simnet.Put(signal+"/more", "an untracked account is not discovered again")))
	n.track(b)
	n.AwaitRead(host)
	n.AwaitIndexed(b)
	require.False(t, n.Repo(a.DID).Tracked)
	page := testclient.Decode[api.Repo](t, n.Admin("GET", "/repos?limit=1", "").Body)
	rest := testclient.Get[[]api.Repo](n.With("Accept", "application/json"), "/admin/repos?cursor="+page.DID)
	require.Len(t, rest, 1)
	require.Greater(t, rest[0].DID, page.DID)
}

func TestFilterAtRunTime(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a, b := withRecords(host, net, things, 2), withRecords(host, net, things, 1)
	narrow := api.Filter{Signals: []string{signal}, Collections: []string{signal}}
	n := start(t, net, pds(host), indexing(narrow))
	n.expecting().passes(host, a.Commit(simnet.Put(signal+"/a", "a")), b.Post("known to the relay"))
	holds := func(account *simnet.Account, records int) {
		t.Helper()
		testclient.Eventually(t, fmt.Sprint("it has ", records, " records"), func() bool { return len(n.Records(account.DID)) == records })
	}
	holds(a, 1)

	n.Do("PATCH", "/admin/filter", `{"signals": ["not an nsid"]}`).Is(400, "signals")
	n.Admin("PATCH", "/filter", `{"collections": {%q: true}}`, things).Is(200, `"collections":["com.example.thing","my.app.record"]`)
	holds(a, 3)
	n.Admin("PATCH", "/filter", `{"signals": [%q]}`, simnet.Posts)
	holds(b, 1)
	holds(a, 0)
	n.Admin("PATCH", "/filter", `{"excludes": [%q]}`, b.DID)
	require.Nil(t, n.Records(b.DID))

	// Run-time changes last until the configuration changes the same field.
	n.restart()
	require.Equal(t, []string{simnet.Posts}, testclient.Get[api.Filter](n.Client, "/admin/filter").Signals)
	narrow.Signals = []string{"my.app.*"}
	n.reload(pds(host), indexing(narrow))
	require.Equal(t, api.Filter{Mode: api.ModeFilter, Signals: narrow.Signals, Collections: []string{things, signal}, Excludes: []string{string(b.DID)}},
		testclient.Get[api.Filter](n.Client, "/admin/filter"))
	holds(a, 3)
}

func TestOnlyTracked(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	user, _ := host.Join(plain)
	bystander, _ := host.Join(plain)
	n := start(t, net, pds(host), indexing(oneApp), func(s *setup) { s.Index.OnlyTracked = true })
	host.Emit(bystander.Post("hello"), user.Post("before"))
	n.expecting().passes(host, user.Commit(simnet.Put(signal+"/a", "a")), user.Post("at once after"), user.Identity())
	n.AwaitIndexed(user)
	n.AwaitRejected("untracked", 10)
	require.Nil(t, n.Repo(bystander.DID).LastRejection)
}

func TestIndexThatFellOutOfTheLogResyncs(t *testing.T) {
	small := func(s *setup) { s.Retention.Bytes = 64 << 10 }
	n, a, out := relayOf(t, indexing(everything), small)
	other, joined := a.Home().Join(plain)
	out.also(joined...)
	n.AwaitIndexed(a, other)

	n.reload(pds(a.Home()), small)
	n.Do("GET", "/stream", "").Is(http.StatusNotImplemented)
	out.passes(a.Home(), a.Post("pruned before it is indexed"))
	for range 8 {
		out.passes(a.Home(), other.Post(strings.Repeat("x", 20_000)))
	}
	testclient.Eventually(t, "the log is pruned", func() bool { return n.Stats().Log.OldestSeq > 10 })
	n.reload(pds(a.Home()), indexing(everything), small)
	n.AwaitIndexed(a, other)
}
