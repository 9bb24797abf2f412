package engine_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/gorilla/websocket"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
)

func TestJetstreamFiltersHaveAMemoryBound(t *testing.T) {
	const clients = 4
	net := serialNetwork(t)
	host := net.NewPDS()
	a, _ := host.Join(plain)
	n := start(t, net, pds(host), func(s *setup) { s.timing.Request = time.Hour }) // reading one takes long under the race detector
	n.AwaitRead(host)
	dids := make([]string, 10_000)
	for i := range dids {
		dids[i] = fmt.Sprintf("did:web:%05d%s", i, strings.Repeat("a", 975))
	}
	dids[0] = string(a.DID)
	message, err := json.Marshal(map[string]any{"type": "options_update", "payload": map[string]any{"wantedDids": dids}})
	require.NoError(t, err)
	before := heapInUse()
	for range clients {
		feed := n.Listen("/subscribe?requireHello=true&cursor=1")
		require.NoError(t, feed.Conn.WriteMessage(websocket.TextMessage, message))
		require.True(t, within(4*testclient.Patience, func() bool { return len(feed.Messages()) >= 2 }))
	}
	each := (heapInUse() - before) / clients
	runtime.KeepAlive(message)
	require.Equal(t, int64(clients), n.Stats().Consumers)
	require.Less(t, each, int64(1<<20))
}

// allocated returns the bytes that the whole process allocates during work.
func allocated(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

// 20,000 accounts change between two checkpoints at 2,000 events a second. A
// request that went through them would show in what it allocates, however busy the machine.
func TestListReposDoesNotSlowIngest(t *testing.T) {
	n := start(t, serialNetwork(t), rareCheckpoints)
	j := n.engine.Load().Journal
	for i := range 20_000 {
		require.NoError(t, j.Edit(syntax.DID(fmt.Sprintf("did:web:%d.test", i)), func(c *journal.Change) error { c.Rev = "3k2222222222a"; c.Put(); return nil }))
	}
	const requests = 50
	list := func() {
		for range requests {
			n.Do("GET", testclient.Sync("listRepos?limit=1"), "").Is(200, "did:web:0.test")
		}
	}
	list()
	require.GreaterOrEqual(t, j.Dirty(), 20_000)
	dirty := allocated(list)
	require.NoError(t, j.Checkpoint(t.Context()))
	require.Less(t, dirty, 2*allocated(list))

	require.NoError(t, j.Edit("did:web:0.test", func(*journal.Change) error {
		list() // while ingest's lock is held
		return nil
	}))
}

func deletedButOpen(t *testing.T, dir string) (size int64) {
	fds, err := filepath.Glob("/proc/self/fd/*")
	if err != nil || len(fds) == 0 {
		t.Skip("needs /proc")
	}
	seen := map[string]bool{}
	for _, fd := range fds {
		target, _ := os.Readlink(fd)
		if info, err := os.Stat(fd); err == nil && strings.HasPrefix(target, dir) && strings.HasSuffix(target, "(deleted)") && !seen[target] {
			seen[target] = true
			size += info.Size()
		}
	}
	return size
}

func TestSlowConsumersCannotPinPrunedSegments(t *testing.T) {
	const limit = 48 << 20
	net := serialNetwork(t)
	upstream := net.NewRelay()
	upstream.SetQuirks(simnet.Quirks{Window: 50})
	m := start(t, net, mirror(upstream.URL()), func(s *setup) { s.Retention.Bytes, s.timing.Stall = limit, time.Hour })
	m.AwaitConnected(1)
	big := net.NewAccount(net.NewPDS(), plain).Post(strings.Repeat("x", 900_000))
	const consumers = 20
	for i := range 14 + consumers {
		upstream.Emit(big, big, big, big)
		m.AwaitRead(upstream)
		if i > 13 {
			_, err := m.Dial(fmt.Sprint(firehose.Path, "?cursor=", upstream.Seq()-40))
			require.NoError(t, err)
		}
	}
	testclient.Eventually(t, "the log is pruned", func() bool { return m.Stats().Log.Bytes <= limit })
	require.Greater(t, m.Stats().Consumers, int64(consumers/2), "they are still there")
	require.Less(t, deletedButOpen(t, m.setup.dir), int64(limit/4))
}

// It takes far less in the time allowed than the kernel needs to resume a write.
func TestConsumerThatReadsSlowlyIsNotCutOff(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux tells how much a peer has taken")
	}
	const stall = 3 * time.Second
	n, a, _ := relayOf(t, func(s *setup) { s.timing.Stall = stall })
	for i := range 12 {
		a.Publish(a.Post(fmt.Sprint(i, strings.Repeat("x", 900_000))))
	}
	n.AwaitRead(a.Home())
	conn, err := n.Dial(firehose.Path + "?cursor=0")
	require.NoError(t, err)
	piece := make([]byte, 16<<10)
	for began := time.Now(); time.Since(began) < 5*stall/2; time.Sleep(80 * time.Millisecond) {
		_, err := io.ReadFull(conn.NetConn(), piece)
		require.NoError(t, err)
	}
	require.Zero(t, n.Stats().TooSlow)
	testclient.Eventually(t, "it is cut off once it stops", func() bool { return n.Stats().TooSlow == 1 })
}

func hungUp(conn *websocket.Conn) error {
	raw := conn.NetConn()
	_ = raw.SetReadDeadline(time.Now().Add(15 * time.Second))
	if _, err := io.Copy(io.Discard, raw); errors.Is(err, os.ErrDeadlineExceeded) {
		return errors.New("the socket is still open")
	}
	// A socket that is only half closed would still take these.
	for range 100 {
		if conn.WriteControl(websocket.PingMessage, nil, time.Now().Add(time.Second)) != nil {
			return nil //nolint:nilerr // that is the hang-up
		}
		time.Sleep(50 * time.Millisecond)
	}
	return errors.New("the server still takes data")
}

func TestDroppedConsumerIsHungUpOn(t *testing.T) {
	t.Parallel()
	for _, path := range []string{firehose.Path, "/subscribe", "/stream"} {
		for _, pinging := range []bool{false, true} {
			t.Run(fmt.Sprint("stalled on ", strings.TrimPrefix(path[strings.LastIndex(path, ".")+1:], "/"), " pinging=", pinging), func(t *testing.T) {
				n, a, out := relayOf(t, indexing(everything), func(s *setup) { s.timing.Stall = 2 * time.Second })
				n.AwaitIndexed(a)
				require.NoError(t, out.Conn.Close())
				conn, err := n.Dial(path)
				require.NoError(t, err)
				for range 14 {
					a.Publish(a.Post(strings.Repeat("x", 900_000) + fmt.Sprint(time.Now())))
				}
				testclient.Eventually(t, "it is dropped", func() bool {
					if pinging {
						_ = conn.NetConn().SetWriteDeadline(time.Time{})
						_, _ = conn.NetConn().Write([]byte{0x89, 0x80, 0, 0, 0, 0})
					}
					s := n.Stats()
					return s.TooSlow == 1 && s.Consumers == 0
				})
				require.NoError(t, hungUp(conn))
			})
		}
	}
	t.Run("refused cursor, close frame ignored", func(t *testing.T) {
		n, _, _ := relayOf(t)
		conn, err := n.Dial(firehose.Path + "?cursor=999999")
		require.NoError(t, err)
		require.NoError(t, hungUp(conn))
		require.True(t, soon(func() bool { return n.Stats().Consumers == 1 }))
	})
	t.Run("bad options, close frame ignored", func(t *testing.T) {
		n, _, _ := relayOf(t)
		conn, err := n.Dial("/subscribe")
		require.NoError(t, err)
		require.NoError(t, conn.WriteMessage(websocket.TextMessage, []byte("{")))
		require.NoError(t, hungUp(conn))
		require.True(t, soon(func() bool { return n.Stats().Consumers == 1 }))
	})
}

func TestMirrorPassesFewRequestsOfOneClientAtOnce(t *testing.T) {
	net := network(t)
	upstream := net.NewRelay()
	var waiting atomic.Int64
	release := make(chan struct{})
	answerWith(upstream, map[string]http.HandlerFunc{"getBlob": func(http.ResponseWriter, *http.Request) { waiting.Add(1); <-release }})
	m := start(t, net, mirror(upstream.URL()))
	var requests sync.WaitGroup
	defer requests.Wait()
	defer close(release)
	for range 128 {
		requests.Go(func() { m.Do("GET", testclient.Sync("getBlob"), "") })
	}
	testclient.Eventually(t, "all wait", func() bool { return waiting.Load() == 128 })
	m.Do("GET", testclient.Sync("listHosts"), "").Is(429)
	m.With("Test-Client", "192.0.2.1").Do("GET", testclient.Sync("listHosts"), "").Is(200)
}
