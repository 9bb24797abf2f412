package engine_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/websocket"
	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

type jetEvent struct {
	DID    string
	TimeUS int64 `json:"time_us"`
	Kind   string
	Commit struct {
		Collection, RKey string
		Record           json.RawMessage
	}
}

func rkeys(t *testing.T, messages [][]byte) (keys []string) {
	for _, message := range messages {
		keys = append(keys, testclient.Decode[jetEvent](t, message).Commit.RKey)
	}
	return keys
}

func TestJetstreamEvents(t *testing.T) {
	n, a, _ := relayOf(t)
	feed := n.Listen("/subscribe")
	write := simnet.Put("com.example.thing/a", "<hi>")
	create, remove, identity, account := a.Commit(write), a.Commit(simnet.Delete(write.Path)), a.Identity(), a.SetStatus("deactivated")
	a.Publish(create, remove, a.Sync(), identity, account)
	for i, body := range []string{
		fmt.Sprintf(`"kind":"commit","commit":{"rev":%q,"operation":"create","collection":"com.example.thing","rkey":"a",`+
			`"record":{"text":"<hi>","$type":"com.example.thing"},"cid":%q}`, create.Commit.Rev, car.Sum(write.Record)),
		fmt.Sprintf(`"kind":"commit","commit":{"rev":%q,"operation":"delete","collection":"com.example.thing","rkey":"a"}`, remove.Commit.Rev),
		fmt.Sprintf(`"kind":"identity","identity":{"did":%q,"handle":"user0.sim.test","seq":8,"time":%q}`, a.DID, identity.Identity.Time),
		fmt.Sprintf(`"kind":"account","account":{"active":false,"did":%q,"seq":9,"status":"deactivated","time":%q}`, a.DID, account.Account.Time),
	} {
		got := feed.Await(4)[i]
		at := testclient.Decode[jetEvent](t, got).TimeUS
		require.WithinDuration(t, time.Now(), time.UnixMicro(at), time.Minute)
		require.Equal(t, fmt.Sprintf(`{"did":%q,"time_us":%d,%s}`, a.DID, at, body), string(got))
	}
	for _, message := range n.Listen("/subscribe?cursor=1&kinds=identity&kinds=account").Await(4) {
		require.NotEqual(t, "commit", testclient.Decode[jetEvent](t, message).Kind)
	}
}

func TestJetstreamOptions(t *testing.T) {
	n, a, out := relayOf(t)
	future := n.Listen(fmt.Sprint("/subscribe?cursor=", time.Now().Add(time.Hour).UnixMicro()))
	small, junk := n.Listen("/subscribe?maxMessageSizeBytes=1000"), n.Listen("/subscribe?maxMessageSizeBytes=lots")
	hello := n.Listen("/subscribe?requireHello=true&wantedCollections=app.x.one")
	send := func(text string) { require.NoError(t, hello.Conn.WriteMessage(websocket.TextMessage, []byte(text))) }
	send(`{"type": "something_else", "payload": 5}`)
	send(strings.Repeat("x", 10_000_001))

	out.passes(a.Home(), a.Commit(simnet.Put("app.x.one/large", strings.Repeat("x", 1000)), simnet.Put("app.x.two/small", "x")))
	require.Equal(t, []string{"small"}, rkeys(t, small.Await(1)))
	require.Equal(t, []string{"large", "small"}, rkeys(t, junk.Await(2)))
	require.Len(t, future.Await(2), 2)
	require.Empty(t, hello.Messages())

	send(`{"type": "options_update", "payload": {"wantedCollections": ["app.x.two"]}}`)
	require.Equal(t, []string{"small"}, rkeys(t, hello.Await(1)))
	send(`{"type": "options_update", "payload": {"wantedDids": ["alice"]}}`)
	closed := hello.AwaitClose()
	require.Equal(t, websocket.CloseNormalClosure, closed.Code)
	require.Contains(t, closed.Text, "wantedDids")
}

func TestZstdIsReadByADecoderWithADictionary(t *testing.T) {
	n, a, _ := relayOf(t)
	a.Publish(posts(a, 20)...)
	text := n.Listen("/subscribe?cursor=1").Await(22)
	dictionary, err := zstd.BuildDict(zstd.BuildDictOptions{ID: 1612007021, Contents: text, History: bytes.Join(text[:5], nil), Offsets: [3]int{1, 4, 8}})
	require.NoError(t, err)
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderDicts(dictionary), zstd.WithDecoderMaxWindow(128<<10))
	require.NoError(t, err)
	defer decoder.Close()
	for _, feed := range []*testclient.Feed{n.Listen("/subscribe?cursor=1&compress=true"), n.With("Socket-Encoding", "zstd").Listen("/subscribe?cursor=1")} {
		for i, compressed := range feed.Await(22) {
			got, err := decoder.DecodeAll(compressed, nil)
			require.NoError(t, err)
			require.Equal(t, text[i], got)
		}
	}
}

func TestBadRecordCostsOnlyItself(t *testing.T) {
	n, a, out := relayOf(t, indexing(api.Filter{Mode: api.ModeFull}))
	n.AwaitIndexed(a)
	field := func() dagcbor.Writer { return dagcbor.Writer{}.Map(1).Text("a") }
	feed := n.Listen("/subscribe")
	out.passes(a.Home(), a.Commit(
		simnet.Write{Path: "com.example.thing/float", Record: append(field(), 0xfb, 0x3f, 0xf8, 0, 0, 0, 0, 0, 0)},
		simnet.Write{Path: "com.example.thing/big", Record: field().Int(1<<53 + 1)},
		simnet.Write{Path: "com.example.thing/utf8", Record: field().Text("\xff")},
		simnet.Write{Path: "com.example.thing/deep", Record: append(append(field(), bytes.Repeat([]byte{0x81}, 5000)...), 0)},
		simnet.Write{Path: "com.example.thing/legacy", Record: field().Map(2).Text("cid").Text("x").Text("mimeType").Text("image/png")},
	))
	require.Equal(t, []string{"big", "legacy"}, rkeys(t, feed.Await(2)))
	require.Contains(t, string(feed.Await(2)[0]), "9007199254740993")
	require.Equal(t, int64(3), n.Stats().SkippedRecords)

	testclient.Eventually(t, "the rev advances", func() bool { return n.Repo(a.DID).Index.Rev == a.Sync().Sync.Rev })
	n.Admin("POST", "/repos/resync", `{"did": %q}`, a.DID)
	testclient.Eventually(t, "a backfill skips the same", func() bool { return n.Stats().Index.SkippedRecords == 6 })
	require.Len(t, n.Records(a.DID), 2)
}
