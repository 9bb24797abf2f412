package engine_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/websocket"
	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

const (
	jetstreamMethod = "/xrpc/network.bsky.jetstream."
	subscribeEvents = jetstreamMethod + "subscribeEvents?"
)

// v2Message is an event, an info or an error of Jetstream v2.
type v2Message struct {
	Error   string
	Payload struct {
		Type                        string `json:"$type"`
		Seq                         int64
		Time                        time.Time
		DID, Collection, RKey, Name string
	}
}

func (m v2Message) kind() string { return m.Payload.Type[strings.IndexByte(m.Payload.Type, '#')+1:] }

func decodeV2(t *testing.T, messages [][]byte) (out []v2Message) {
	for _, raw := range messages {
		out = append(out, testclient.Decode[v2Message](t, raw))
	}
	return out
}

func TestJetstreamV2Events(t *testing.T) {
	n, a, _ := relayOf(t)
	feed, onlySync := n.Listen(subscribeEvents+"unknown=ignored"), n.Listen(subscribeEvents+"kinds=sync&kinds=account")
	future := n.Listen(fmt.Sprint(subscribeEvents, "cursor=", int64(1e15-1)))
	write := simnet.Put("com.example.thing/a", "<hi>")
	create, remove, identity, account := a.Commit(write), a.Commit(simnet.Delete(write.Path)), a.Identity(), a.SetStatus("deactivated")
	a.Publish(create, remove, a.Sync(), identity, account)
	messages := feed.Await(4)
	for i, want := range []struct{ kind, fields string }{
		{"commit", fmt.Sprintf(`"rev":%q,"operation":"create","collection":"com.example.thing","rkey":"a",`+
			`"record":{"text":"<hi>","$type":"com.example.thing"},"cid":%q`, create.Commit.Rev, car.Sum(write.Record))},
		{"commit", fmt.Sprintf(`"rev":%q,"operation":"delete","collection":"com.example.thing","rkey":"a"`, remove.Commit.Rev)},
		{"identity", fmt.Sprintf(`"identity":{"did":%q,"handle":"user0.sim.test","seq":8,"time":%q}`, a.DID, identity.Identity.Time)},
		{"account", fmt.Sprintf(`"account":{"active":false,"did":%q,"seq":9,"status":"deactivated","time":%q}`, a.DID, account.Account.Time)},
	} {
		got := decodeV2(t, messages)[i].Payload
		require.WithinDuration(t, time.Now(), got.Time, time.Minute)
		require.True(t, got.Seq > 0 && got.Seq < 1e15)
		require.Equal(t, fmt.Sprintf(`{"$type":"message","payload":{"$type":"network.bsky.jetstream.subscribeEvents#%s","seq":%d,"did":%q,"time":%q,%s}}`,
			want.kind, got.Seq, a.DID, got.Time.Format("2006-01-02T15:04:05.000000Z"), want.fields), string(messages[i]))
	}
	require.Equal(t, messages[3:], onlySync.Await(1), "a sync is never sent")
	require.Equal(t, messages, future.Await(4))

	require.NoError(t, feed.Conn.WriteMessage(websocket.BinaryMessage, []byte("hello")))
	require.Equal(t, websocket.ClosePolicyViolation, feed.AwaitClose().Code)
	n.stop()
	require.Equal(t, websocket.CloseGoingAway, future.AwaitClose().Code)
}

func TestJetstreamV2Handshake(t *testing.T) {
	n := start(t, network(t))
	for _, query := range []string{
		"kinds=post", "kinds=commit,account", strings.Repeat("kinds=commit&", 5), "dids=alice", "collections=posts",
		strings.Repeat("collections=a.b.*&", 101), "collections=a.b.c&kinds=identity", "cursor=-1", "cursor=soon", "shard=2/2",
		"maxMessageSizeBytes=-1", "maxMessageSizeBytes=4294967296", "maxMessageSizeBytes=1&maxMessageSizeBytes=2", "zstdDictionary=new",
		"wantedDids=did:web:a.test", "wantedCollections=a.b.c", "requireHello=true", "compress=true",
	} {
		name, _, _ := strings.Cut(query, "=")
		n.Do("GET", subscribeEvents+query, "").Is(400, `"error":"InvalidRequest"`, name)
	}
	n.With("Socket-Encoding", "zstd").Do("GET", subscribeEvents, "").Is(400, "InvalidRequest")
	n.Do("POST", jetstreamMethod+"planSnapshot", "{}").Is(501, "MethodNotImplemented")
	for _, method := range []string{"getBlock", "getSegment", "listSegments"} {
		n.Do("GET", jetstreamMethod+method, "").Is(501, "MethodNotImplemented")
	}
	for offered, echoed := range map[string]string{"other, xrpc.v1.json": "xrpc.v1.json", "XRPC.V1.JSON": "", "other": ""} {
		require.Equal(t, echoed, n.With("Sec-WebSocket-Protocol", offered).Listen(subscribeEvents).Conn.Subprotocol())
	}
}

func TestJetstreamV2Compression(t *testing.T) {
	n, a, out := relayOf(t)
	resp, err := http.Get(n.Base + jetstreamMethod + "getZstdDictionary")
	require.NoError(t, err)
	defer resp.Body.Close()
	dictionary, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	require.Equal(t, uint32(0xEC30A437), binary.LittleEndian.Uint32(dictionary))
	id := fmt.Sprint(binary.LittleEndian.Uint32(dictionary[4:]))
	require.Equal(t, id, resp.Header.Get("X-Zstd-Dictionary-Id"))
	require.Equal(t, "application/octet-stream", resp.Header.Get("Content-Type"))
	require.Contains(t, resp.Header.Get("Cache-Control"), "immutable")
	n.With("If-None-Match", `"zstd-dict-`+id+`"`).Do("GET", jetstreamMethod+"getZstdDictionary?id="+id, "").Is(304)
	n.Do("GET", jetstreamMethod+"getZstdDictionary?id=7", "").Is(404, "DictionaryNotFound")
	n.Do("GET", jetstreamMethod+"getZstdDictionary?id=new", "").Is(400, "InvalidRequest")
	n.Do("GET", subscribeEvents+"zstdDictionary=7", "").Is(400, "UnknownZstdDictionary", id)

	out.passes(a.Home(), append([]simnet.Event{a.Post(strings.Repeat("x", 2000))}, posts(a, 20)...)...)
	query := fmt.Sprint(subscribeEvents, "maxMessageSizeBytes=1000&cursor=", int64(1e15))
	text := n.Listen(query).Await(23)
	require.Equal(t, "OutdatedCursor", decodeV2(t, text)[0].Payload.Name)
	require.NotContains(t, string(slices.Concat(text...)), "xxxx")

	decoder, err := zstd.NewReader(nil, zstd.WithDecoderDicts(dictionary))
	require.NoError(t, err)
	defer decoder.Close()
	conn, err := n.Dial(query + "&zstdDictionary=" + id)
	require.NoError(t, err)
	size := 0
	for _, want := range text {
		kind, compressed, err := conn.ReadMessage()
		require.NoError(t, err)
		require.Equal(t, websocket.BinaryMessage, kind)
		got, err := decoder.DecodeAll(compressed, nil)
		require.NoError(t, err)
		require.Equal(t, want, got)
		size += len(compressed)
	}
	require.Less(t, size, len(slices.Concat(text...))*2/3)
}

func TestJetstreamV2BeforeTheWindow(t *testing.T) {
	n, a, out := relayOf(t, func(s *setup) { s.Retention.Bytes = 64 << 10 })
	feed := n.Listen(subscribeEvents + "cursor=0&kinds=commit")
	for i := range 20 {
		out.passes(a.Home(), a.Post(strings.Repeat("x", 5000)))
		feed.Await(i + 1)
	}
	testclient.Eventually(t, "the log is pruned", func() bool { return n.Stats().Log.Bytes <= 64<<10 })
	all := decodeV2(t, feed.Await(20))
	oldest := n.Stats().Log.OldestSeq - 5
	gone, kept := all[oldest-1].Payload, all[oldest].Payload

	for _, cursor := range []int64{0, gone.Seq} {
		n.Do("GET", fmt.Sprint(subscribeEvents, "cursor=", cursor), "").Is(400, "CursorTooOld", fmt.Sprint(kept.Seq))
	}
	for _, cursor := range []int64{gone.Seq + 1, kept.Seq, kept.Time.UnixMicro()} {
		require.Equal(t, kept, decodeV2(t, n.Listen(fmt.Sprint(subscribeEvents, "cursor=", cursor)).Await(1))[0].Payload)
	}
	late := decodeV2(t, n.Listen(fmt.Sprint(subscribeEvents, "cursor=", gone.Time.UnixMicro())).Await(2))
	require.Equal(t, []string{"info", "OutdatedCursor"}, []string{late[0].kind(), late[0].Payload.Name})
	require.Equal(t, kept, late[1].Payload)
}

func TestJetstreamV2AnnouncesAHole(t *testing.T) {
	n, a, out := relayOf(t)
	out.passes(a.Home(), posts(a, 5)...)
	all := decodeV2(t, n.Listen(subscribeEvents+"cursor=1&kinds=commit").Await(5))
	n.stop()
	rot(t, n.setup.dir, out.Messages()[6])
	n.open()
	from := func(i, count int) []v2Message {
		return decodeV2(t, n.Listen(fmt.Sprint(subscribeEvents, "cursor=", all[i].Payload.Seq)).Await(count))
	}
	crossing := from(1, 4)
	require.Equal(t, "OutdatedCursor", crossing[1].Payload.Name)
	require.Equal(t, []v2Message{all[1], crossing[1], all[3], all[4]}, crossing)
	require.Equal(t, crossing[1:], from(2, 3))
	require.Equal(t, all[3:], from(3, 2))
}

func TestJetstreamV2ErrorFrames(t *testing.T) {
	lastError := func(t *testing.T, feed *testclient.Feed, code int) string {
		require.Equal(t, code, feed.AwaitClose().Code)
		messages := feed.Await(1)
		require.Contains(t, string(messages[len(messages)-1]), `{"$type":"error",`)
		return decodeV2(t, messages[len(messages)-1:])[0].Error
	}
	t.Run("out of the window", func(t *testing.T) {
		n, a, out := relayOf(t, func(s *setup) { s.Retention.Bytes, s.timing.Stall = 4<<20, time.Hour })
		stalled, err := n.Dial(subscribeEvents)
		require.NoError(t, err)
		for range 30 {
			a.Publish(a.Post(strings.Repeat("x", 900_000)))
			out.Await(int(a.Home().Seq()))
		}
		testclient.Eventually(t, "its place is pruned", func() bool { return n.Stats().Log.OldestSeq > 25 })
		require.Equal(t, "ConsumerTooSlow", lastError(t, testclient.Read(t, stalled), websocket.ClosePolicyViolation))
	})
	t.Run("unreadable log", func(t *testing.T) {
		n, _, _ := relayOf(t)
		n.restart()
		files, err := filepath.Glob(filepath.Join(n.setup.dir, "log", "*.log"))
		require.NoError(t, err)
		require.NoError(t, errors.Join(os.Remove(files[0]), os.Mkdir(files[0], 0o700)))
		require.Equal(t, "InternalError", lastError(t, n.Listen(subscribeEvents+"cursor=1"), websocket.CloseInternalServerErr))
	})
}
