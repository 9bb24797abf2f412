package engine_test

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/url"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/websocket"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func TestCursors(t *testing.T) {
	n, a, out := relayOf(t, func(s *setup) { s.Retention.Bytes = 64 << 10 })
	for range 10 {
		out.passes(a.Home(), a.Post(strings.Repeat("x", 5000)), a.Post(strings.Repeat("x", 5000)))
	}
	testclient.Eventually(t, "the log is pruned", func() bool { return n.Stats().Log.Bytes <= 64<<10 })
	oldest, head := n.Stats().Log.OldestSeq, int64(24)
	require.Greater(t, oldest, int64(5))

	first := func(cursor int64) *firehose.Frame { return n.Firehose(fmt.Sprint("cursor=", cursor)).Frames(1)[0] }
	require.Equal(t, oldest, first(0).Seq)
	for _, cursor := range []int64{oldest, oldest + 1, head} {
		require.Equal(t, cursor, first(cursor).Seq)
	}
	outdated := n.Firehose(fmt.Sprint("cursor=", oldest-1)).Frames(2)
	require.Equal(t, "OutdatedCursor", outdated[0].Name)
	require.Equal(t, oldest, outdated[1].Seq)

	future := n.Firehose(fmt.Sprint("cursor=", head+2))
	require.Equal(t, websocket.ClosePolicyViolation, future.AwaitClose().Code)
	require.Equal(t, "FutureCursor", future.Frames(1)[0].Name)

	next, live := n.Firehose(fmt.Sprint("cursor=", head+1)), n.Firehose("")
	post := a.Post("live")
	a.Publish(post)
	next.Expect(testclient.These(post))
	live.Expect(testclient.These(post))
}

func TestRetentionByAge(t *testing.T) {
	n, a, _ := relayOf(t, func(s *setup) { s.Retention.Age = time.Second })
	testclient.Eventually(t, "all has expired", func() bool { return n.Stats().Log.OldestSeq == 5 })
	n.restart()
	feed := n.Firehose("cursor=0")
	a.Publish(a.Post("later"))
	require.Equal(t, int64(5), feed.Frames(1)[0].Seq)
}

func TestBadStreamParameters(t *testing.T) {
	n := start(t, network(t))
	for _, query := range []string{
		"cursor=soon", "shard=2/2", "shard=half", "wantedDids=alice", "wantedCollections=posts", "wantedDids=%zz",
		strings.Repeat("wantedCollections=a.b.*&", 101),
	} {
		name, _, _ := strings.Cut(query, "=")
		n.Do("GET", firehose.Path+"?"+query, "").Is(400, name)
		n.Do("GET", "/subscribe?"+query, "").Is(400, name)
	}
	n.Do("GET", firehose.Path+"?cursor=-1", "").Is(400, "cursor")
	n.Do("GET", "/subscribe?kinds=sync", "").Is(400, "kinds")
	n.Do("GET", firehose.Path, "").Is(426)
	n.Do("POST", firehose.Path, "").Is(405)

	var dids strings.Builder
	for i := range 10_000 {
		fmt.Fprintf(&dids, "&wantedDids=did:web:%d.test", i)
	}
	n.Listen("/subscribe?cursor=1" + dids.String())
	n.Do("GET", "/subscribe?wantedDids=did:web:more.test"+dids.String(), "").Is(400, "at most 10000")
}

func TestStalledConsumerDelaysNobody(t *testing.T) {
	n, a, out := relayOf(t, func(s *setup) { s.Retention.Bytes, s.timing.Stall = 24<<20, time.Hour })
	stalled, err := n.With("User-Agent", "stalled").Dial(firehose.Path)
	require.NoError(t, err)
	for range 80 {
		a.Publish(a.Post(strings.Repeat("x", 900_000)))
		out.Await(int(a.Home().Seq()))
	}
	testclient.Eventually(t, "its place is pruned", func() bool { return n.Stats().Log.OldestSeq > 50 })
	consumer := testclient.Get[[]api.Consumer](n.Client, "/admin/consumers")[1]
	require.Equal(t, "stalled", consumer.UserAgent)
	require.Greater(t, consumer.Lag, int64(40))

	feed := testclient.Read(t, stalled)
	require.Equal(t, websocket.ClosePolicyViolation, feed.AwaitClose().Code)
	frames := feed.Frames(1)
	require.Equal(t, "ConsumerTooSlow", frames[len(frames)-1].Name)
	require.Equal(t, int64(4+len(frames)-1), frames[len(frames)-2].Seq, "nothing was skipped before")
}

func TestConsumerThatNeverReadsIsCutOff(t *testing.T) {
	n, a, _ := relayOf(t, func(s *setup) { s.timing.Stall = 2 * time.Second })
	_, err := n.Dial(firehose.Path)
	require.NoError(t, err)
	for range 20 {
		a.Publish(a.Post(strings.Repeat("x", 900_000)))
	}
	testclient.Eventually(t, "it is cut off", func() bool { s := n.Stats(); return s.TooSlow == 1 && s.Consumers == 1 })
}

func TestQuietConsumerStaysAndIsToldOfShutdown(t *testing.T) {
	n := start(t, network(t))
	feed := n.Listen("/subscribe?wantedDids=did:web:quiet.test")
	require.NoError(t, feed.Conn.WriteMessage(websocket.BinaryMessage, []byte("ignored")))
	testclient.Eventually(t, "pings arrive", func() bool { return feed.Pings() > 3 })
	n.stop()
	require.Equal(t, websocket.CloseGoingAway, feed.AwaitClose().Code)
}

// TestReplayThenLiveEqualsTheFilteredLog subscribes with random cursors and
// filters while events flow, across a restart that puts the early ones on disk only.
func TestReplayThenLiveEqualsTheFilteredLog(t *testing.T) {
	net := network(t)
	host, rng := net.NewPDS(), rand.New(rand.NewPCG(4, 4))
	collections := []string{"app.a.one", "app.a.two", "app.b.one"}
	var accounts []*simnet.Account
	for range 8 {
		a, _ := host.Join(plain)
		accounts = append(accounts, a)
	}
	write := func(events int) {
		for range events {
			a := accounts[rng.IntN(len(accounts))]
			var writes []simnet.Write
			for range rng.IntN(4) {
				writes = append(writes, simnet.Put(fmt.Sprint(collections[rng.IntN(3)], "/", rng.Uint64()), "x"))
			}
			if a.Publish(a.Commit(writes...)); rng.IntN(10) == 0 {
				a.Publish(a.Identity())
			}
		}
	}
	n := start(t, net, pds(host), func(s *setup) { s.Retention.Bytes = 4 << 20 })
	write(300)
	early := n.Listen("/subscribe?cursor=1").Await(300)
	n.AwaitRead(host)
	n.restart()

	type subscriber struct {
		firehose, jetstream *testclient.Feed
		seq, timeUS         int64
		dids, patterns      []string
		shard, shards       uint64
	}
	var subscribers []subscriber
	for i := range uint64(45) {
		write(5)
		s := subscriber{shard: i % 3, shards: 3} // the first three are the shards of the whole
		query := ""
		if i >= 3 {
			s.seq, s.timeUS = rng.Int64N(n.Stats().Log.HeadSeq+2), testclient.Decode[jetEvent](t, early[rng.IntN(len(early))]).TimeUS
			s.shards = 1 + rng.Uint64N(3)
			s.shard = rng.Uint64N(s.shards)
			for range rng.IntN(4) {
				s.dids = append(s.dids, string(accounts[rng.IntN(len(accounts))].DID))
			}
			for range rng.IntN(3) {
				s.patterns = append(s.patterns, append(collections, "app.a.*")[rng.IntN(4)])
			}
			query = url.Values{"wantedDids": s.dids, "wantedCollections": s.patterns}.Encode()
		}
		query += fmt.Sprintf("&shard=%d/%d&cursor=", s.shard, s.shards)
		s.firehose, s.jetstream = n.Firehose(fmt.Sprint(query, s.seq)), n.Listen(fmt.Sprint("/subscribe?", query, s.timeUS))
		subscribers = append(subscribers, s)
	}
	write(50)
	log := n.Firehose("cursor=0").Frames(int(host.Seq()))
	total := 0
	for _, f := range log {
		require.NoError(t, f.DecodeOps())
		if total += len(f.Ops); f.Kind == firehose.Identity || f.Kind == firehose.Account {
			total++
		}
	}
	jetLog := n.Listen("/subscribe?cursor=1").Await(total)
	require.Equal(t, early, jetLog[:len(early)], "time_us is the same live and on replay")

	inShards := 0
	for i, s := range subscribers {
		wantsAccount := func(did string) bool {
			digest := sha256.Sum256([]byte(did))
			return binary.BigEndian.Uint64(digest[:])%s.shards == s.shard && (s.dids == nil || slices.Contains(s.dids, did))
		}
		wantsCollection := func(collection string) bool {
			return s.patterns == nil || slices.ContainsFunc(s.patterns, func(p string) bool { ok, _ := path.Match(p, collection); return ok })
		}
		var frames, events [][]byte
		for _, f := range log {
			if f.Seq >= s.seq && wantsAccount(string(f.DID)) && (f.Kind != firehose.Commit || s.patterns == nil || slices.ContainsFunc(f.Collections(), wantsCollection)) {
				frames = append(frames, f.Raw)
			}
		}
		previous := int64(0)
		for _, raw := range jetLog {
			e := testclient.Decode[jetEvent](t, raw)
			require.Greater(t, e.TimeUS, previous)
			if previous = e.TimeUS; e.TimeUS >= s.timeUS && wantsAccount(e.DID) && (e.Kind != "commit" || wantsCollection(e.Commit.Collection)) {
				events = append(events, raw)
			}
		}
		require.Equal(t, frames, s.firehose.Await(len(frames)), "subscriber %d", i)
		require.Equal(t, events, s.jetstream.Await(len(events)), "subscriber %d", i)
		if i < 3 {
			inShards += len(frames)
		}
	}
	require.Len(t, log, inShards)
}
