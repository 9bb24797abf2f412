package engine_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"
	lexutil "github.com/bluesky-social/indigo/lex/util"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

type commit = atproto.SyncSubscribeRepos_Commit

func TestEveryFormOfIdentityPasses(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	out := start(t, net, pds(host)).expecting()
	for _, style := range []simnet.Style{{}, {P256: true}, {LegacyKey: true}, {P256: true, LegacyKey: true}, {Web: true}} {
		a, joined := host.Join(style)
		out.also(joined...)
		out.passes(host, a.Post("hello"), a.Commit())
	}
}

func TestFramesAreForwardedAsReceived(t *testing.T) {
	_, a, out := relayOf(t)
	post := a.Post("hello")
	withExtraField := func(seq int64) []byte {
		frame := post.Encode(seq)
		header := dagcbor.NewReader(frame)
		frame[len(header.Skip())]++
		return dagcbor.Writer(frame).Text("somethingNew").Int(1)
	}
	a.Home().Reset(1000)
	a.Home().EmitFrame(withExtraField)
	require.Equal(t, withExtraField(5), out.Await(5)[4])
}

// TestForgeriesAreDropped sends each forgery ahead of the honest commit that it
// imitates. That one must still pass, so the forgery moved no state.
func TestForgeriesAreDropped(t *testing.T) {
	other := func(e simnet.Event) *lexutil.LexLink { return &e.Commit.Commit }
	isRecord := func(b car.Block) bool { return bytes.Contains(b.Data, []byte("$type")) }
	for name, c := range map[string]struct {
		reason string
		forge  func(n *node, a *simnet.Account, honest simnet.Event) simnet.Event
	}{
		"wrong key": {"bad_signature", func(n *node, a *simnet.Account, _ simnet.Event) simnet.Event {
			return a.Forge(n.net.NewKey(plain), "")
		}},
		"future rev": {"future_rev", func(_ *node, a *simnet.Account, _ simnet.Event) simnet.Event {
			return a.Forge(a.Key(), syntax.NewTIDFromTime(time.Now().Add(time.Hour), 0))
		}},
		"altered block": {"bad_block", func(_ *node, _ *simnet.Account, e simnet.Event) simnet.Event {
			return e.EditBlocks(func(b []car.Block) []car.Block { b[slices.IndexFunc(b, isRecord)].Data[8] ^= 1; return b })
		}},
		"missing record": {"missing_record", func(_ *node, _ *simnet.Account, e simnet.Event) simnet.Event {
			return e.EditBlocks(func(b []car.Block) []car.Block { return slices.DeleteFunc(b, isRecord) })
		}},
		"op not in the tree": {"op_not_in_tree", func(_ *node, _ *simnet.Account, e simnet.Event) simnet.Event {
			return e.Edit(func(c *commit) { c.Ops[0].Path += "x" })
		}},
		"op with its tree stripped": {"op_not_in_tree", func(_ *node, _ *simnet.Account, e simnet.Event) simnet.Event {
			return e.EditBlocks(func(b []car.Block) []car.Block { return slices.DeleteFunc(b, isNode) })
		}},
		"hidden op": {"wrong_prev_data", func(_ *node, _ *simnet.Account, e simnet.Event) simnet.Event {
			return e.Edit(func(c *commit) { c.Ops = c.Ops[1:] })
		}},
		"all ops hidden": {"wrong_prev_data", func(_ *node, _ *simnet.Account, e simnet.Event) simnet.Event {
			return e.Edit(func(c *commit) { c.Ops = nil })
		}},
		"wrong prevData": {"wrong_prev_data", func(_ *node, _ *simnet.Account, e simnet.Event) simnet.Event {
			return e.Edit(func(c *commit) { c.PrevData = other(e) })
		}},
		"wrong commit CID": {"commit_mismatch", func(_ *node, _ *simnet.Account, e simnet.Event) simnet.Event {
			return e.Edit(func(c *commit) { c.Commit = *c.PrevData })
		}},
		"wrong rev": {"commit_mismatch", func(_ *node, _ *simnet.Account, e simnet.Event) simnet.Event {
			return e.Edit(func(c *commit) { c.Rev = string(syntax.NewTIDFromTime(time.Now().Add(time.Minute), 0)) })
		}},
		"another account's commit": {"commit_mismatch", func(n *node, a *simnet.Account, _ simnet.Event) simnet.Event {
			return n.net.NewAccount(a.Home(), plain).Commit().Edit(func(c *commit) { c.Repo = string(a.DID) })
		}},
		"tooBig without blocks": {"malformed", func(_ *node, _ *simnet.Account, e simnet.Event) simnet.Event {
			return e.Edit(func(c *commit) { c.TooBig, c.Blocks, c.Ops = true, []byte{}, nil })
		}},
		"too many ops": {"oversized", func(_ *node, _ *simnet.Account, e simnet.Event) simnet.Event {
			return e.Edit(func(c *commit) { c.Ops = slices.Repeat(c.Ops[:1], firehose.MaxOps+1) })
		}},
	} {
		t.Run(name, func(t *testing.T) {
			n, a, out := relayOf(t)
			honest := a.Commit(simnet.Put("com.example.thing/a", "a"), simnet.Put("com.example.thing/b", "b"))
			a.Publish(c.forge(n, a, honest))
			out.passes(a.Home(), honest)
			n.AwaitRejected(c.reason, 1)
			require.Equal(t, c.reason, n.Repo(a.DID).LastRejection.Reason)
			require.Len(t, a.Home().Dials(), 1, "the source carries on")
		})
	}
}

func isNode(b car.Block) bool { return bytes.HasPrefix(b.Data, []byte("\xa2\x61e")) }

func TestSizeLimits(t *testing.T) {
	n, a, out := relayOf(t)
	a.Home().EmitRaw(make([]byte, firehose.MaxFrame+1))
	a.Publish(a.Commit(simnet.Put("com.example.thing/a", strings.Repeat("x", firehose.MaxRecord))))
	sync := a.Sync()
	sync.Sync.Blocks = append(sync.Sync.Blocks, make([]byte, firehose.MaxSyncBlocks)...)
	padded := a.Identity()
	padded.Identity.Handle = new(strings.Repeat("x", 40_000))
	a.Publish(sync, padded)
	out.passes(a.Home(), a.Commit(simnet.Put("com.example.thing/b", strings.Repeat("x", firehose.MaxRecord-100))))
	n.AwaitRejected("oversized", 4)
	require.Len(t, a.Home().Dials(), 1)
}

func TestRepeatedFieldIsNotForwarded(t *testing.T) {
	n, a, out := relayOf(t)
	post := a.Post("hello")
	a.Home().EmitFrame(func(seq int64) []byte {
		frame := post.Encode(seq)
		header := dagcbor.NewReader(frame)
		frame[len(header.Skip())]++
		return dagcbor.Writer(frame).Text("repo").Text(string(a.DID))
	})
	out.passes(a.Home(), a.Post("next"))
	n.AwaitRejected("undecodable", 1)
}

func TestSyncNeverRollsBack(t *testing.T) {
	n, a, out := relayOf(t)
	old, post := a.Sync(), a.Post("one")
	current := a.Sync()
	a.Publish(post, old, current, current, post)
	out.also(post, current)
	out.passes(a.Home(), a.Sync())
	n.AwaitRejected("old_sync", 1)
	n.AwaitRejected("duplicate", 2)
	require.Equal(t, post.Commit.Rev, n.Repo(a.DID).Rev)
}

func TestWrongHost(t *testing.T) {
	net := network(t)
	home, liar := net.NewPDS(), net.NewPDS()
	a, joined := home.Join(plain)
	n := start(t, net, pds(home, liar))
	out := n.expecting()
	out.also(joined...)

	post := a.Post("hello")
	liar.Emit(post, a.Sync(), a.Claim("deleted"))
	n.AwaitRejected("wrong_host", 3)
	require.Contains(t, n.Repo(a.DID).LastRejection.Detail, home.Name())
	out.passes(home, post)
	out.passes(liar, a.Identity())
}

func TestKeyRotatedWithoutNotice(t *testing.T) {
	n, a, out := relayOf(t)
	old := a.RotateKey()
	out.passes(a.Home(), a.Post("new key"))

	before := n.net.Lookups.Load()
	for range 100 {
		a.Publish(a.Forge(old, ""))
	}
	out.passes(a.Home(), a.Post("still the new key"))
	n.AwaitRejected("bad_signature", 100)
	require.Less(t, n.net.Lookups.Load()-before, int64(30), "refreshes are rate-limited")
}

func TestUnprovedCommits(t *testing.T) {
	for mode, strict := range map[string]bool{"lenient": false, "strict": true} {
		t.Run(mode, func(t *testing.T) {
			n, a, out := relayOf(t, func(s *setup) { s.Strict = strict }) // the first commit has no prevData, and passes
			var writes []simnet.Write
			for i := range 100 {
				writes = append(writes, simnet.Put(fmt.Sprint("com.example.thing/", i), "x"))
			}
			out.passes(a.Home(), a.Commit(writes...))
			withoutNodes := func(b []car.Block) []car.Block { return slices.DeleteFunc(b, isNode) }
			unproved := testclient.These(
				a.Post("legacy").Edit(func(c *commit) { c.PrevData = nil }),
				a.Commit(simnet.Put(writes[0].Path, "y")).Edit(func(c *commit) { c.Ops[0].Prev = nil }),
				a.Post("big").Edit(func(c *commit) { c.TooBig, c.Ops = true, nil }).EditBlocks(withoutNodes),
				a.Commit(simnet.Delete(writes[1].Path)).EditBlocks(withoutNodes),
			)
			a.Publish(unproved...)
			if strict {
				n.AwaitRejected("unproved", 4)
			} else {
				out.also(unproved...)
				require.Equal(t, api.Counts{"no_prev_data": 4, "blocks_missing": 1}, n.Stats().Unproved)
			}
			out.passes(a.Home(), a.Post("proved"), a.Commit().EditBlocks(withoutNodes))
		})
	}
}

func TestChainBreakIsForwarded(t *testing.T) {
	n, a, out := relayOf(t)
	a.Post("never sent")
	out.passes(a.Home(), a.Post("after the gap"))
	require.Equal(t, int64(1), n.Stats().ChainBreaks)
}

func TestHandleIsCorrected(t *testing.T) {
	n, a, out := relayOf(t)
	stranger := n.net.NewPDS()
	n.reload(pds(a.Home(), stranger))
	a.Rename("true.test")
	for i, c := range []struct {
		from       *simnet.Host
		says, want string
	}{
		{a.Home(), "famous.test", "true.test"}, {a.Home(), "True.test", "True.test"}, {a.Home(), "true.teſt", "true.test"},
		{a.Home(), "handle.invalid", "handle.invalid"}, {stranger, "handle.invalid", "true.test"},
	} {
		event := a.Identity()
		event.Identity.Handle = &c.says
		c.from.Emit(event)
		require.Equal(t, c.want, out.Frames(5 + i)[4+i].Handle)
	}
}

// TestRecordedStory replays what two reference PDSes emitted, with the DID
// documents changing step by step as they did.
func TestRecordedStory(t *testing.T) {
	net := network(t)
	hosts := map[string]*simnet.Host{"pds1": net.NewPDS(), "pds2": net.NewPDS()}
	n := start(t, net, pds(hosts["pds1"], hosts["pds2"]), func(s *setup) { s.Strict = true })
	rehost := strings.NewReplacer("http://localhost:2583", hosts["pds1"].URL(), "http://localhost:2584", hosts["pds2"].URL())
	versions := testclient.Decode[map[syntax.DID][]struct {
		Step int
		Doc  *identity.DIDDocument
	}](t, rehost.Replace(string(fixture.Read(t, fixture.Recording("dids.json")))))
	frames := map[string][][]byte{"pds1": fixture.Frames(t, "pds1"), "pds2": fixture.Frames(t, "pds2")}

	for i, step := range fixture.JSON[[]struct{ Seq map[string]int64 }](t, fixture.Recording("steps.json")) {
		for did, history := range versions {
			for _, version := range history {
				if version.Step == i {
					net.SetDocument(did, version.Doc)
				}
			}
		}
		for name, h := range hosts {
			for h.Seq() < step.Seq[name] {
				h.EmitRaw(frames[name][h.Seq()])
			}
			if h.Seq() > 0 {
				n.AwaitRead(h)
			}
		}
	}
	// All but the migration's odd #sync, and the old host's farewell.
	n.AwaitRejected("commit_mismatch", 1)
	n.AwaitRejected("wrong_host", 1)
	got := n.Firehose("cursor=0").Frames(45 + 36 - 2)
	require.Len(t, slices.DeleteFunc(got, func(f *firehose.Frame) bool { return f.Kind != firehose.Commit }), 40)
	require.Zero(t, n.Stats().ChainBreaks)

	accounts := fixture.JSON[map[string]struct{ DID syntax.DID }](t, fixture.Recording("accounts.json"))
	for name, status := range map[string]string{"bob": "active", "carol": "active", "dave": "deleted", "frank": "active", "grace": "takendown", "heidi": "deactivated"} {
		require.Equal(t, status, n.Repo(accounts[name].DID).Status, name)
	}
}
