package engine_test

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/atdata"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func TestBlobLinkStoredAsAMap(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	n.AwaitIndexed(a)
	picture := car.Sum([]byte("picture"))
	picture[1] = 0x55
	record := dagcbor.Writer{}.Map(2).Text("$type").Text(things).Text("image").Map(4).
		Text("ref").Map(1).Text("$link").Text(picture.String()).Text("size").Int(7).Text("$type").Text("blob").Text("mimeType").Text("image/png")
	// Tap converts records with this.
	parsed, err := atdata.UnmarshalCBOR(record)
	require.NoError(t, err)
	want, err := json.Marshal(parsed)
	require.NoError(t, err)

	feed := n.Listen("/subscribe")
	out.passes(a.Home(), a.Commit(simnet.Write{Path: things + "/photo", Record: record}, simnet.Put(things+"/plain", "x")))
	soon(func() bool { return len(feed.Messages()) == 2 })
	if assert.Equal(t, []string{"photo", "plain"}, rkeys(t, feed.Messages()), "indigo gives %s", want) {
		assert.JSONEq(t, string(want), string(testclient.Decode[jetEvent](t, feed.Messages()[0]).Commit.Record))
	}
	assert.True(t, inSync(n, a), stateOf(n, a))
}

func TestSizeLimitOnReplay(t *testing.T) {
	n, a, out := relayOf(t)
	out.passes(a.Home(), a.Commit(simnet.Put(things+"/a", "small")), a.Commit(simnet.Put(things+"/b", strings.Repeat("\x01", 200_000))), a.Commit(simnet.Put(things+"/c", "small")))
	require.Equal(t, []string{"a", "c"}, rkeys(t, n.Listen("/subscribe?cursor=1&kinds=commit&maxMessageSizeBytes=300000").Await(2)))
	require.Equal(t, []string{"a", "b", "c"}, rkeys(t, n.Listen("/subscribe?cursor=1&kinds=commit").Await(3)))
}

func TestNewAccountsUnderACollectionFilter(t *testing.T) {
	n, a, _ := relayOf(t)
	feed := n.Listen("/subscribe?wantedCollections=" + signal)
	a.Home().Join(plain)
	messages := feed.Await(2)
	require.Equal(t, []string{"identity", "account"}, []string{testclient.Decode[jetEvent](t, messages[0]).Kind, testclient.Decode[jetEvent](t, messages[1]).Kind})
}

func TestVeryLongString(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	feed, text := n.Listen("/subscribe"), strings.Repeat("é", 400_000)
	out.passes(a.Home(), a.Post(text))
	require.Contains(t, string(feed.Await(1)[0]), text)
	n.AwaitIndexed(a)
}

func TestUnreadableBlocks(t *testing.T) {
	n, a, out := relayOf(t, indexing(everything))
	n.AwaitIndexed(a)
	feed := n.Listen("/subscribe")
	field := func(value ...byte) []byte { return append(dagcbor.Writer{}.Map(1).Text("a"), value...) }
	out.passes(a.Home(), a.Commit(
		simnet.Write{Path: things + "/surrogate", Record: field(0x63, 0xed, 0xa0, 0xbd)},
		simnet.Write{Path: things + "/undefined", Record: field(0xf7)},
		simnet.Write{Path: things + "/date", Record: field(0xc1, 0x01)},
		simnet.Write{Path: things + "/list", Record: []byte{0x80}},
		simnet.Put(things+"/fine", "nul \x00 and \u2028"),
	))
	a.Publish(a.Commit(simnet.Put(things+"/header", "x")).Edit(func(c *atproto.SyncSubscribeRepos_Commit) { c.Blocks = bytes.Clone(c.Blocks); c.Blocks[0]++ }))
	n.awaitRejection(a, "malformed")
	out.passes(a.Home(), a.Commit(simnet.Put(things+"/last", "x")))
	require.Equal(t, []string{"fine", "last"}, rkeys(t, feed.Await(2)))
	require.True(t, soon(func() bool { return len(n.Records(a.DID)) == 3 }), stateOf(n, a))
}

// A mirror takes any frame, so this holds whatever a relay's checks let through.
func TestJetstreamGivesNetEffectsAndValidTimes(t *testing.T) {
	net := network(t)
	upstream := net.NewRelay()
	m := start(t, net, mirror(upstream.URL()))
	m.AwaitConnected(1)
	a, feed := net.NewAccount(net.NewPDS(), plain), m.Listen("/subscribe")
	upstream.Emit(a.Commit(simnet.Put(things+"/a", "first"), simnet.Put(things+"/b", "second"), simnet.Put(things+"/c", "third")).Edit(func(c *atproto.SyncSubscribeRepos_Commit) {
		op := func(action, path string, record int) *atproto.SyncSubscribeRepos_RepoOp {
			if action == "delete" {
				return &atproto.SyncSubscribeRepos_RepoOp{Action: action, Path: path}
			}
			return &atproto.SyncSubscribeRepos_RepoOp{Action: action, Path: path, Cid: c.Ops[record].Cid}
		}
		c.Ops = []*atproto.SyncSubscribeRepos_RepoOp{
			op("create", things+"/twice", 0), op("create", things+"/gone", 0), op("create", "no nsid/x", 0),
			op("update", things+"/twice", 1), op("delete", things+"/gone", 0), op("create", things+"/sibling", 2),
		}
	}))
	for _, stamp := range []string{"2026-01-02T03:04:05", "yesterday", ""} {
		e := a.Identity()
		e.Identity.Time = stamp
		upstream.Emit(e)
	}
	messages := feed.Await(5)
	require.Equal(t, []string{"twice", "sibling", "", "", ""}, rkeys(t, messages))
	require.Contains(t, string(messages[0]), `"operation":"create"`)
	require.Contains(t, string(messages[0]), "second")
	require.Equal(t, int64(1), m.Stats().SkippedRecords)

	require.Contains(t, string(messages[2]), `"time":"2026-01-02T03:04:05Z"`)
	for _, message := range messages[3:] {
		e := testclient.Decode[struct {
			TimeUS   int64 `json:"time_us"`
			Identity struct{ Time time.Time }
		}](t, message)
		require.Equal(t, e.TimeUS, e.Identity.Time.UnixMicro())
	}
}
