package engine_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/repo"
	"github.com/bluesky-social/indigo/atproto/syntax"
	lexutil "github.com/bluesky-social/indigo/lex/util"
	"github.com/ipfs/go-cid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func TestUnusableRevs(t *testing.T) {
	t.Parallel()
	dated := func(d time.Duration) string { return string(syntax.NewTIDFromTime(time.Now().Add(d), 0)) }
	for name, c := range map[string]struct{ rev, reason string }{
		"12 characters": {dated(0)[:12], "malformed"},
		"empty":         {"", "malformed"},
		"decimal":       {"1700000000000", "malformed"},
		"upper case":    {strings.ToUpper(dated(0)), "malformed"},
		"next year":     {dated(365 * 24 * time.Hour), "future_rev"},
		"largest":       {"bzzzzzzzzzzzz", "future_rev"},
		"top bit set":   {"jzzzzzzzzzzzz", ""},
		"top bit only":  {"c222222222222", ""},
	} {
		t.Run(name+" poisons nothing", func(t *testing.T) {
			n, a, out := relayOf(t, indexing(everything))
			n.AwaitIndexed(a)
			a.Publish(resign(t, a, a.Post("odd rev"), withRev(c.rev)), resign(t, a, a.Sync(), withRev(c.rev)))
			n.AwaitRead(a.Home())
			if r := n.Repo(a.DID); assert.NotNil(t, r.LastRejection, "accepted, and the stored rev is now %s", r.Rev) && c.reason != "" {
				assert.Equal(t, c.reason, r.LastRejection.Reason)
			}
			next := a.Post("ordinary rev")
			a.Publish(next)
			require.True(t, carried(n, out.Feed, a.Home(), next), stateOf(n, a))
			require.True(t, inSync(n, a), stateOf(n, a))
		})
	}
	t.Run("export with a short rev, signed again later", func(t *testing.T) {
		net := network(t)
		host := net.NewPDS()
		a := withRecords(host, net, things, 3)
		export, _, _ := resignCAR(t, a, a.CAR(), withRev(dated(0)[1:]))
		answerWith(host, map[string]http.HandlerFunc{"getRepo": serveBytes(export)})
		n := start(t, net, pds(host), indexing(oneApp))
		n.track(a)
		n.awaitRejection(a, "malformed")
		host.Intercept(nil)
		a.Commit()
		a.Publish(a.Sync(), a.Identity(), a.SetStatus(""))
		n.AwaitIndexed(a)
	})
	t.Run("new host counts revs from a low number", func(t *testing.T) {
		n, a, _ := relayOf(t)
		bridge := n.net.NewPDS()
		n.reload(pds(a.Home(), bridge))
		a.Move(bridge)
		bridge.Emit(a.Identity(), a.SetStatus(""))
		for i := range 3 {
			bridge.Emit(resign(t, a, a.Post("never seen before"), withRev(string(syntax.NewTID(int64(9000+i), 0)))))
		}
		n.AwaitRead(bridge)
		require.NotNil(t, n.Repo(a.DID).LastRejection, "%s; the source: %+v", stateOf(n, a), n.Source(bridge).Stats)
		n.AwaitRejected("rev_went_back", 3)
		n.restart()
		require.Equal(t, string(syntax.NewTID(9002, 0)), n.Repo(a.DID).RevWentBack)

		n.Do("DELETE", "/admin/repos/did:web:unknown.test/rev", "").Is(404)
		answerWith(bridge, map[string]http.HandlerFunc{"getRepo": http.NotFound, "getLatestCommit": http.NotFound})
		n.Admin("DELETE", "/repos/"+string(a.DID)+"/rev", "")
		next := resign(t, a, a.Post("after the reset"), withRev(string(syntax.NewTID(9003, 0))))
		bridge.Emit(next)
		require.True(t, carried(n, n.Firehose("cursor=0"), bridge, next), stateOf(n, a))
		require.Empty(t, n.Repo(a.DID).RevWentBack)
	})
}

func TestOddOpPaths(t *testing.T) {
	t.Parallel()
	segment := strings.Repeat("a", 63)
	longest := strings.Repeat(segment+".", 3) + segment[:61] + "." + segment
	t.Run("longest valid path", func(t *testing.T) {
		n, a, out := relayOf(t, indexing(everything))
		n.AwaitIndexed(a)
		feed, key := n.Listen("/subscribe?wantedCollections="+longest), strings.Repeat("k", 512)
		out.passes(a.Home(), a.Commit(simnet.Put(longest+"/"+key, "x"), simnet.Put(longest+"/"+key[:256], "y")))
		require.Equal(t, []string{key, key[:256]}, rkeys(t, feed.Await(2)))
		n.AwaitIndexed(a)
		n.restart()
		require.Equal(t, []string{key, key[:256]}, rkeys(t, n.Listen("/subscribe?cursor=1&wantedCollections="+longest+"&kinds=commit").Await(2)))
	})
	for name, path := range map[string]string{
		"key of 513": things + "/" + strings.Repeat("k", 513), "dots": things + "/..", "emoji": things + "/🙂", "NUL": things + "/a\x00b",
		"space": things + "/a b", "two slashes": things + "/a/b", "no slash": things, "no collection": "/a",
		"dollar": "$account/a", "hyphen in the name": "com.example.my-thing/a",
	} {
		t.Run(name, func(t *testing.T) {
			n, a, out := relayOf(t, indexing(everything))
			n.AwaitIndexed(a)
			feed := n.Listen("/subscribe")
			a.Publish(a.Commit(simnet.Write{Path: path, Record: simnet.Put(things+"/x", "odd").Record}, simnet.Put(things+"/sibling", "fine")))
			next := a.Commit(simnet.Put(things+"/next", "fine"))
			a.Publish(next)
			t.Run("the account goes on", func(t *testing.T) {
				require.True(t, carried(n, out.Feed, a.Home(), next), stateOf(n, a))
				require.True(t, soon(func() bool { return len(n.Records(a.DID)) == 2 }), stateOf(n, a))
			})
			t.Run("the sibling op is delivered", func(t *testing.T) {
				soon(func() bool { return slices.Contains(rkeys(t, feed.Messages()), "next") })
				s := n.Source(a.Home())
				require.Equal(t, []string{"sibling", "next"}, rkeys(t, feed.Messages()), "%d dials, %d gaps; %s", len(a.Home().Dials()), s.Stats.Gaps, stateOf(n, a))
			})
		})
	}
}

// One batch writes a key twice, and the PDS lists both ops.
func TestOneBatchTouchesAKeyTwice(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	n.AwaitIndexed(a)
	draft := simnet.Put(things+"/draft", "short-lived")
	batch := withWholeTree(a, a.Commit(simnet.Put(things+"/kept", "stays"))).Edit(func(c *commit) {
		link := lexutil.LexLink(linkOf(t, car.Sum(draft.Record)))
		c.Ops = append(c.Ops, &atproto.SyncSubscribeRepos_RepoOp{Action: "create", Path: draft.Path, Cid: &link},
			&atproto.SyncSubscribeRepos_RepoOp{Action: "delete", Path: draft.Path})
	})
	a.Publish(batch)
	assert.True(t, carried(n, out.Feed, a.Home(), batch))
	assert.True(t, inSync(n, a), "the batch's other record is not indexed: %s", stateOf(n, a))

	next := a.Post("later")
	a.Publish(next)
	require.True(t, carried(n, out.Feed, a.Home(), next))
	require.True(t, inSync(n, a), "the next commit does not heal it")
}

// A counter as rev, a linked prev, an
// offset in the time, a null since and prevData, and no tooBig.
func TestBridgeDialect(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	host.SetQuirks(simnet.Quirks{Inclusive: true})
	a := net.NewAccount(host, plain)
	var export atomic.Pointer[[]byte]
	answerWith(host, map[string]http.HandlerFunc{"getRepo": func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(*export.Load()) }})
	n := start(t, net, pds(host), indexing(everything), func(s *setup) { s.Strict = true })
	feed, jet := n.Firehose("cursor=0"), n.Listen("/subscribe")
	var previous *commit
	for i := range 4 {
		edit := func(c *repo.Commit) {
			if c.Rev = string(syntax.NewTID(int64(9000+i), 0)); previous != nil {
				c.Prev = new(linkOf(t, car.FromBytes(cidBytes(previous.Commit))))
			}
		}
		c := resign(t, a, a.Post(fmt.Sprint("bridged ", i)), edit).Commit
		whole, _, _ := resignCAR(t, a, a.CAR(), edit)
		export.Store(&whole)
		var prevData []byte
		if previous = c; c.PrevData != nil {
			prevData = cidBytes(*c.PrevData)
		}
		host.EmitFrame(func(seq int64) []byte {
			return dagcbor.Writer{}.Map(2).Text("t").Text("#commit").Text("op").Int(1).Map(11).
				Text("ops").Array(1).Map(3).Text("cid").Link(cidBytes(*c.Ops[0].Cid)).Text("path").Text(c.Ops[0].Path).Text("action").Text("create").
				Text("rev").Text(c.Rev).Text("seq").Int(seq).Text("repo").Text(c.Repo).
				Text("time").Text(time.Now().UTC().Format("2006-01-02T15:04:05.000000") + "+00:00").Text("blobs").Array(0).Text("since").Link(nil).
				Text("blocks").Bytes(c.Blocks).Text("commit").Link(cidBytes(c.Commit)).Text("rebase").Bool(false).Text("prevData").Link(prevData)
		})
		n.AwaitRead(host)
		host.Disconnect()
	}
	require.Len(t, feed.Await(4), 4)
	require.Len(t, jet.Await(4), 4)
	n.AwaitIndexed(a)
	require.Zero(t, n.Source(host).Stats.SequenceChanges)
}

func cidBytes(l lexutil.LexLink) []byte { return cid.Cid(l).Bytes() }

// After a failed write, the next commit builds on one that was never sent.
func TestCommitBuildsOnOneNeverSent(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	n.AwaitIndexed(a)
	a.Post("never announced")
	out.passes(a.Home(), a.Post("announced"), a.Post("and another"))
	n.AwaitIndexed(a)
	require.Equal(t, int64(1), n.Stats().ChainBreaks)
}

// Since holds a CID, or an op lacks its cid. Either costs at most its own commit.
func TestMisshapenCommitFields(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	n.AwaitIndexed(a)
	out.passes(a.Home(), a.Post("one").Edit(func(c *commit) { c.Since = new(c.Commit.String()) }))
	a.Publish(a.Post("two").Edit(func(c *commit) { c.Ops[0].Cid = nil }))
	n.awaitRejection(a, "malformed")
	out.passes(a.Home(), a.Post("three"))
	n.AwaitIndexed(a)
}

// An update that changes nothing.
func TestUpdateThatChangesNothing(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything), func(s *setup) { s.Strict = true })
	same := simnet.Put(things+"/same", "same")
	out.passes(a.Home(), a.Commit(same))
	n.AwaitIndexed(a)
	again := a.Commit(same)
	require.Equal(t, again.Commit.Ops[0].Cid, again.Commit.Ops[0].Prev)
	out.passes(a.Home(), withWholeTree(a, again), a.Post("next"))
	n.AwaitIndexed(a)
	require.Zero(t, n.Stats().ChainBreaks)
}

func TestSloppyTimes(t *testing.T) {
	for mode, strict := range map[string]bool{"lenient": false, "strict": true} {
		t.Run(mode, func(t *testing.T) {
			n, a, out := relayOf(t, func(s *setup) { s.Strict = strict })
			events := testclient.These(a.Post("x").Edit(func(c *commit) { c.Time = "" }), a.SetStatus("deactivated"), a.SetStatus(""), a.SetStatus("deactivated"))
			for _, e := range events[1:] {
				e.Account.Time = "Monday"
			}
			if a.Publish(events...); strict {
				n.AwaitRejected("malformed", 4)
				return
			}
			out.also(events...)
			upstream := n.addRelay()
			upstream.Emit(events...)
			n.AwaitRead(upstream)
			out.also()
		})
	}
}

func TestSeqBeyondAFloat(t *testing.T) {
	n, a, out := relayOf(t)
	a.Home().Reset(460_000_000_000_000_001)
	out.passes(a.Home(), a.Post("one"))
	n.restart()
	two := a.Post("two")
	a.Publish(two)
	n.AwaitRead(a.Home())
	n.Firehose("cursor=0").Expect(out.want, testclient.These(two))
	require.Zero(t, n.Source(a.Home()).Stats.SequenceChanges)
}
