package engine_test

import (
	"bytes"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/backlink"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simdns"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	hitPost   = "at://did:web:author.test/app.bsky.feed.post/hit"
	otherPage = "https://other.test/page"
	// manyLikes is enough for a subject to have a stored count.
	manyLikes = 3000
)

func backlinks(s *setup) { s.Index.Backlinks = true }

func liking(rkey, subject string) simnet.Write {
	return simnet.Refer(simnet.Like+"/"+rkey, subject, "")
}

// withLikes makes an account that likes the hit, and has been silent on the firehose.
func withLikes(h *simnet.Host, net *simnet.Network, n int) *simnet.Account {
	a := net.NewAccount(h, plain)
	writes := make([]simnet.Write, n)
	for i := range writes {
		writes[i] = liking(fmt.Sprintf("%05d", i), hitPost)
	}
	a.Commit(writes...)
	return a
}

func (n *node) awaitLikes(accounts ...*simnet.Account) {
	n.T.Helper()
	n.AwaitLinked(hitPost, simnet.Like, accounts...)
	n.AwaitLinked(otherPage, simnet.Like, accounts...)
}

func (n *node) likes(method, more string) testclient.Response {
	return n.Do("GET", testclient.Links(method, hitPost, simnet.LikeSource)+more, "")
}

func TestBacklinkQueries(t *testing.T) {
	net := network(t)
	a, b := withLikes(net.NewPDS(), net, 2), net.NewAccount(net.NewPDS(), plain)
	b.Commit(liking("1", hitPost), liking("2", otherPage), simnet.Refer(things+"/1", hitPost, ""))
	n := start(t, net, indexing(oneApp), backlinks)
	n.track(a, b)
	n.awaitLikes(a, b)

	first := n.likes("getBacklinks", "&limit=1").Is(200).Body
	cursor := *testclient.Decode[api.Backlinks](t, first).Cursor
	require.JSONEq(t, fmt.Sprintf(`{"total": 3, "incomplete": false, "cursor": %q, "records": [{"did": %q, "collection": %q, "rkey": "1"}],
		"backlinks": [{"uri": "at://%[2]s/%[3]s/1", "cid": %q}]}`, cursor, b.DID, simnet.Like, b.Records()[simnet.Like+"/1"]), first)
	n.likes("getBacklinks", "&cursor="+cursor).Is(200, `"cursor":null`, "00001", "00000")
	n.likes("getBacklinks", "&limit=1&reverse=true").Is(200, "00000")
	require.JSONEq(t, `{"total": 2, "count": 2, "incomplete": false}`, n.likes("getBacklinksCount", "&did="+string(a.DID)).Body)
	n.likes("getBacklinksCount", "&did="+string(a.DID)+"&did="+string(b.DID)).Is(200, `"total":3`)
	n.likes("getBacklinks", "&did=did:web:stranger.test").Is(200, `"total":0`, `"records":[]`, `"backlinks":[]`)
	n.likes("getBacklinkDids", "").Is(200, `"total":2`, `"linking_dids":["did:`)
	for source, total := range map[string]int{"": 4, things: 1, things + ":.subject.uri": 1, things + ":subject": 0, "no.such.thing": 0} {
		n.Do("GET", testclient.Links("getBacklinksCount", hitPost, source), "").Is(200, fmt.Sprintf(`"count":%d`, total))
	}
	n.Do("GET", testclient.Links("getBacklinksCount", "HTTPS://Other.test/page", ""), "").Is(200, `"count":1`)

	for more, says := range map[string]string{
		"&limit=1001": "limit", "&cursor=AAAA": "cursor", "&cursor=*": "cursor", "&reverse=maybe": "reverse", "&did=alice.test": "must be a DID",
		strings.Repeat("&did=did:web:a.test", 101): "at most 100",
	} {
		n.likes("getBacklinks", more).Is(400, says)
	}
	n.Do("GET", testclient.Links("getBacklinks", hitPost, things)+"&cursor="+cursor, "").Is(400, "for this query")
	for _, subject := range []string{"", "word", "did:web:a b", "did:web:" + strings.Repeat("a", backlink.MaxSubject)} {
		n.Do("GET", testclient.Links("getBacklinks", subject, ""), "").Is(400, "subject must be")
	}
	n.Do("GET", testclient.Links("getBacklinks", hitPost, "like:subject"), "").Is(400, "source must be")
	n.Do("GET", testclient.Links("getBacklinkDids", hitPost, things), "").Is(400, "COLLECTION:PATH")
}

func TestLinksAfterEachKindOfChange(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a, big := withLikes(host, net, 3), withLikes(host, net, manyLikes)
	n := start(t, net, pds(host), indexing(oneApp), backlinks)
	n.track(a, big)
	for _, step := range []struct {
		name   string
		change func()
	}{
		{"a create", func() { a.Publish(a.Commit(liking("new", hitPost), liking("another", otherPage))) }},
		{"an edit", func() { a.Publish(a.Commit(liking("new", otherPage), liking("another", hitPost))) }},
		{"a delete", func() { a.Publish(a.Commit(simnet.Delete(simnet.Like + "/00000"))) }},
		{"a lost commit", func() { a.Commit(liking("00001", otherPage)); a.Publish(a.Post("next")) }},
		{"a #sync", func() { a.Commit(liking("00002", otherPage)); a.Publish(a.Sync()) }},
		{"a resync", func() {
			big.Commit(liking("00002", otherPage))
			n.Admin("POST", "/repos/resync", `{"did": %q}`, big.DID)
		}},
		{"a deactivation", func() { big.Publish(big.SetStatus("deactivated")) }},
		{"a restart", n.restart},
		{"a return", func() { big.Publish(big.SetStatus("")) }},
		{"a deletion", func() { a.Publish(a.SetStatus("deleted")) }},
	} {
		t.Log(step.name)
		step.change()
		n.awaitLikes(a, big)
	}
	n.awaitRest()
	n.Admin("DELETE", "/repos", `{"did": %q}`, big.DID)
	require.Zero(t, n.Backlinks(hitPost, simnet.LikeSource), "untracking shows at once")
	testclient.Eventually(t, "no link is left", func() bool { return n.Stats().Index.Backlinks.Links == 0 })
}

func TestATakedownHidesLinksAtOnce(t *testing.T) {
	net := network(t)
	host, upstream := net.NewPDS(), net.NewRelay()
	a, big := withLikes(host, net, 3), withLikes(host, net, manyLikes)
	origin := start(t, net, pds(host), relay(upstream), indexing(oneApp), backlinks)
	// A mirror's log never tells of its own takedowns.
	copied := start(t, net, mirror(origin.Base), indexing(oneApp), backlinks)
	for _, n := range []*node{copied, origin} {
		n.track(a, big)
		n.awaitLikes(a, big)
		n.Admin("PUT", "/takedowns", `{"did": %q}`, big.DID)
		require.Equal(t, testclient.Referrers(t, hitPost, simnet.Like, a), n.Backlinks(hitPost, simnet.LikeSource))
		n.restart()
		require.Equal(t, testclient.Referrers(t, hitPost, simnet.Like, a), n.Backlinks(hitPost, simnet.LikeSource))
		n.Admin("DELETE", "/takedowns", `{"did": %q}`, big.DID)
		n.awaitLikes(a, big)
	}
	origin.AwaitConnected(2)
	upstream.Emit(a.Post("seen"), a.Claim(api.StatusTakenDown))
	origin.awaitLikes(big)
}

func TestTurningBacklinksOnAndOff(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a, big := withLikes(host, net, 3), withLikes(host, net, manyLikes)
	n := start(t, net, pds(host), indexing(oneApp), func(s *setup) { s.timing.Tick = time.Hour })
	n.track(a, big)
	n.AwaitIndexed(a)
	testclient.Eventually(t, "all is fetched", func() bool { return n.Stats().Index.Records == manyLikes+3 })
	n.likes("getBacklinks", "").Is(501, "no backlinks")
	require.Nil(t, n.Stats().Index.Backlinks)

	n.reload(append(n.options, backlinks)...)
	require.Equal(t, &api.LinkStats{Building: true, RecordsTotal: manyLikes + 3}, n.Stats().Index.Backlinks)
	for _, method := range []string{"getBacklinks", "getBacklinksCount", "getBacklinkDids"} {
		n.likes(method, "").Is(200, `"incomplete":true`)
	}
	n.options = []option{pds(host), indexing(oneApp), backlinks}
	n.restart()
	n.awaitLikes(a, big)
	require.Equal(t, &api.LinkStats{Links: manyLikes + 3}, n.Stats().Index.Backlinks)

	n.reload(pds(host), indexing(oneApp))
	n.likes("getBacklinksCount", "").Is(501)
	a.Publish(a.Commit(liking("00000", otherPage)))
	big.Publish(big.SetStatus("deactivated"))
	n.AwaitIndexed(a, big)
	n.reload(pds(host), indexing(oneApp), backlinks)
	n.awaitLikes(a, big)

	restored := start(t, net, indexing(oneApp), backlinks, in(untar(t, n.Admin("GET", "/db/backup?with=index", "").Body)))
	require.Equal(t, testclient.Referrers(t, hitPost, simnet.Like, a), restored.Backlinks(hitPost, simnet.LikeSource))
}

func TestADeletedLinkLeavesTheDisk(t *testing.T) {
	n, a, _ := relayOf(t, indexing(everything), backlinks)
	subject, _ := backlink.ParseSubject([]byte(hitPost))
	a.Publish(a.Commit(liking("1", hitPost)))
	n.awaitLikes(a)
	n.restart()
	a.Publish(a.Commit(simnet.Delete(simnet.Like + "/1")))
	n.awaitLikes(a)
	// The manifest is left out: it names the first and last key of each file that it has known.
	held := func() bool {
		tables, err := filepath.Glob(filepath.Join(n.setup.dir, engine.IndexDir, "[0-9]*"))
		require.NoError(t, err)
		return slices.ContainsFunc(tables, func(name string) bool {
			data, _ := os.ReadFile(name) // one that has just gone holds nothing
			return bytes.Contains(data, subject[:])
		})
	}
	require.True(t, held())
	n.options = append(n.options, func(s *setup) { s.timing.Repeat = time.Second })
	n.restart()
	testclient.Eventually(t, "it is gone", func() bool { return !held() })
}

func TestHydrantsRecordQueriesAndHandles(t *testing.T) {
	n, a, _ := relayOf(t, indexing(everything), backlinks)
	dns, did, repo := nameServer(t), string(a.DID), n.Repo(a.DID)
	own := "at://" + did + "/" + simnet.Like + "/1"
	a.Publish(a.Commit(liking("1", did), liking("2", own)))
	n.AwaitIndexed(a)
	get := func(format string, args ...any) testclient.Response {
		return n.Do("GET", "/xrpc/"+fmt.Sprintf(format, args...), "")
	}
	check := func(name, verified string) {
		t.Helper()
		require.JSONEq(t, `{"count": 2}`, get("systems.gaze.hydrant.countRecords?identifier=%s&collection=%s", name, simnet.Like).Body)
		require.JSONEq(t, `{"count": 0}`, get("systems.gaze.hydrant.countRecords?identifier=%s&collection=%s", name, things).Body)
		require.JSONEq(t, fmt.Sprintf(`{"did": %q, "handle": %q, "pds": %q, "signing_key": %q, "collections": [%q]}`,
			did, verified, a.Home().URL(), strings.TrimPrefix(repo.SigningKey, "did:key:"), simnet.Like), get("systems.gaze.hydrant.describeRepo?identifier=%s", name).Body)
		get("com.atproto.repo.describeRepo?repo=%s", name).Is(200, fmt.Sprintf(`"handleIsCorrect":%t`, verified == repo.Handle), `"handle":"`+repo.Handle)
		get("com.atproto.repo.listRecords?repo=%s&collection=%s", name, simnet.Like).Is(200, own)
		record, uri := get("com.atproto.repo.getRecord?repo=%s&collection=%s&rkey=1", name, simnet.Like).Is(200, own).Body, strings.Replace(own, did, name, 1)
		require.Equal(t, record, get("blue.microcosm.repo.getRecordByUri?at_uri=%s", url.QueryEscape(uri)).Body)
		require.Equal(t, record, get("com.bad-example.repo.getUriRecord?at_uri=%s&cid=%s", uri, a.Records()[simnet.Like+"/1"]).Body)
		get("blue.microcosm.repo.getRecordByUri?at_uri=%s&cid=%s", uri, a.Records()[simnet.Like+"/2"]).Is(400, "RecordNotFound")
		for _, subject := range []string{name, uri} {
			get("blue.microcosm.links.getBacklinksCount?subject=%s&did=%s", subject, name).Is(200, `"total":1`)
		}
	}
	check(did, "handle.invalid")
	get("com.atproto.repo.describeRepo?repo=%s", repo.Handle).Is(400, "must be a DID")
	get("blue.microcosm.repo.getRecordByUri?at_uri=at://%s", did).Is(400, "AT URI of a record")
	get("systems.gaze.hydrant.countRecords?identifier=did:web:stranger.test&collection=%s", things).Is(400, "RepoNotFound")

	dns.SetHandle(repo.Handle, a.DID)
	n.reload(append(n.options, resolveHandles(dns))...)
	check(did, repo.Handle)
	check(repo.Handle, repo.Handle)
	get("com.atproto.repo.describeRepo?repo=nobody.sim.test").Is(400, "HandleNotFound")

	failing := nameServer(t)
	failing.SetFault(simdns.TXTName(repo.Handle), simdns.ServerFailure)
	n.reload(append(n.options, resolveHandles(failing))...)
	check(did, "handle.invalid")
}

func TestAVersion1IndexGetsItsLinks(t *testing.T) {
	net, dir := network(t), t.TempDir()
	a, w := net.NewAccount(net.NewPDS(), plain), simnet.Refer(things+"/00000", hitPost, "")
	a.Commit(w)
	writeV1Index(t, dir, a, 1)
	db, err := store.Open(filepath.Join(dir, engine.DatabaseFile))
	require.NoError(t, err)
	require.NoError(t, db.Update(func(tx *store.Tx) error {
		const eventID = 3
		cid := car.Sum(w.Record)
		tx.Put("index_records", []byte(string(a.DID)+"\x00"+w.Path), append(codec.Writer{}.Int(eventID).Flags(false).Text(v1Rev).Bytes(cid[:]), w.Record...))
		return nil
	}))
	require.NoError(t, db.Close())
	a.Home().Close()
	start(t, net, in(dir), indexing(oneApp), backlinks).AwaitLinked(hitPost, things, a)
}

// Each of these commits fills a transaction, and the index meets them in one reading of the log.
func TestCommitsWithManyLinksAreAllApplied(t *testing.T) {
	const commits, ops = 3, 40
	net := network(t)
	host := net.NewPDS()
	a := net.NewAccount(host, plain)
	n := start(t, net, pds(host), indexing(everything), backlinks)
	a.Publish(a.Post("first"))
	n.AwaitIndexed(a)
	n.awaitRest()
	n.reload(pds(host))
	refuseDownloads(host, http.StatusInternalServerError)
	record := dagcbor.Writer{}.Map(1).Text("a").Array(backlink.MaxLinks)
	for i := range backlink.MaxLinks {
		record = record.Text(fmt.Sprint("a:", i))
	}
	for i := range commits {
		var writes []simnet.Write
		for j := range ops {
			writes = append(writes, simnet.Write{Path: fmt.Sprintf("%s/%d-%d", things, i, j), Record: record})
		}
		a.Publish(a.Commit(writes...))
	}
	n.AwaitRead(host)
	n.reload(pds(host), indexing(everything), backlinks)
	n.AwaitIndexed(a)
	n.Do("GET", testclient.Links("getBacklinksCount", "a:0", ""), "").Is(200, fmt.Sprintf(`"count":%d`, commits*ops))
}
