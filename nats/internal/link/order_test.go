package link_test

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/nats/internal/link"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

var orderSeed = flag.Uint64("order.seed", 1, "the seed of the commits and the faults")

var natsBinary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "link")
	if natsBinary = filepath.Join(dir, "nats-server"); err == nil {
		defer os.RemoveAll(dir)
		err = process.Build(natsBinary, process.NATSPackage, nil)
	}
	if err != nil {
		panic(err)
	}
	m.Run()
}

// rig is some NATS servers, and the test's own connection to them.
type rig struct {
	*testing.T
	servers []*process.NATS
	conn    *nats.Conn
	js      jetstream.JetStream
}

func newRig(t *testing.T, count int) *rig {
	r := &rig{T: t}
	var urls []string
	for range count {
		n := process.NewNATS(natsBinary, t.TempDir())
		t.Cleanup(func() { n.Kill() })
		r.servers, urls = append(r.servers, n), append(urls, n.URL())
	}
	peers := r.servers
	if count == 1 {
		peers = nil
	}
	for _, n := range r.servers {
		require.NoError(t, n.Start("max_payload: 6MB", peers...))
	}
	var err error
	r.conn, err = nats.Connect(strings.Join(urls, ","), nats.Timeout(testclient.Patience), nats.MaxReconnects(-1), nats.ReconnectWait(50*time.Millisecond))
	require.NoError(t, err)
	t.Cleanup(r.conn.Close)
	r.js, err = jetstream.New(r.conn, jetstream.WithDefaultTimeout(time.Second))
	require.NoError(t, err)
	return r
}

// wire is a path to the servers that loses messages, and now and then breaks.
type wire struct {
	mu  sync.Mutex
	rng *rand.Rand
	// faults is how many are still to come, so that the test ends.
	faults int
	// awaited counts the frames that were sent for an acknowledgement of their own.
	awaited atomic.Int64
}

func (w *wire) fails(oneIn int) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.faults == 0 || w.rng.IntN(oneIn) != 0 {
		return false
	}
	w.faults--
	return true
}

func (w *wire) listen(r *rig) (urls string) {
	var all []string
	for _, n := range r.servers {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(r, err)
		r.Cleanup(func() { _ = listener.Close() })
		all = append(all, "nats://"+listener.Addr().String())
		go func() {
			for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
				server, err := net.Dial("tcp", process.Address(n.Port))
				if err != nil {
					_ = client.Close()
					continue
				}
				go w.carry(client, server)
				go w.carry(server, client)
			}
		}()
	}
	return strings.Join(all, ",")
}

// carry copies NATS's protocol, in which a message is a line that ends with the length of what follows.
func (w *wire) carry(from, to net.Conn) {
	defer to.Close()
	for in := bufio.NewReader(from); ; {
		line, err := in.ReadString('\n')
		if err != nil {
			return
		}
		data, words := []byte(line), strings.Fields(line)
		if slices.Contains([]string{"PUB", "HPUB", "MSG", "HMSG"}, words[0]) {
			size, _ := strconv.Atoi(words[len(words)-1])
			data = append(data, make([]byte, size+2)...)
			if _, err := io.ReadFull(in, data[len(line):]); err != nil || w.fails(2000) {
				return
			}
			if words[0] == "HPUB" && len(words) == 5 && size > 500 {
				w.awaited.Add(1)
			}
			if w.fails(500) {
				continue
			}
		}
		if _, err := to.Write(data); err != nil {
			return
		}
	}
}

// publisher runs a link over a log that starts with the backlog.
func (r *rig) publisher(w *wire, control string, backlog ...*firehose.Frame) *cluster.Node {
	dir := r.TempDir()
	db, err := store.Open(filepath.Join(dir, "db"))
	require.NoError(r, err)
	j, err := journal.Open(db, filepath.Join(dir, "log"), false, zap.NewNop())
	require.NoError(r, err)
	waits := timing.Default()
	waits.Retry, waits.Tick, waits.Request = 20*time.Millisecond, 20*time.Millisecond, time.Second/2
	node := &cluster.Node{
		DB: db, Events: j.Log, Accounts: j.Accounts, Timing: waits, Log: zap.NewNop(),
		AwaitShared: func(context.Context) error { return nil }, SharedProblem: func() error { return nil },
		IsTold: func(*eventlog.Entry) bool { return false }, NoteTold: func(context.Context, []*eventlog.Entry) error { return nil },
	}
	log(node, backlog)
	require.NoError(r, j.Log.WaitDurable(r.Context(), j.Log.Assigned().Seq))
	var running sync.WaitGroup
	urls := w.listen(r)
	running.Go(func() {
		link.Publish(r.Context(), node, link.Settings{URLs: urls, Stream: "S", Replicas: len(r.servers), Control: control})
	})
	r.Cleanup(func() {
		running.Wait()
		require.NoError(r, j.Log.Close())
		require.NoError(r, db.Close())
	})
	return node
}

// commits returns n commits, three in four of them by two accounts.
func commits(t *testing.T, rng *rand.Rand, n int) (frames []*firehose.Frame) {
	sim := simnet.New(1)
	t.Cleanup(sim.Close)
	load := sim.NewLoad(1)
	for range n {
		account := rng.IntN(2)
		if rng.IntN(4) == 0 {
			account = 2 + rng.IntN(100)
		}
		f := load.Commit(account).Frame()
		require.NoError(t, f.DecodeOps())
		frames = append(frames, f)
	}
	return frames
}

func log(node *cluster.Node, frames []*firehose.Frame) {
	for _, f := range frames {
		node.Events.Append(eventlog.Draft{Frame: f})
	}
}

func (r *rig) awaitPublished(nodes ...*cluster.Node) {
	for _, node := range nodes {
		require.NoError(r, node.Events.WaitDurable(r.Context(), node.Events.Assigned().Seq))
		require.Eventually(r, func() bool {
			s := node.Stats()
			return s.Lag == 0 && s.Published >= node.Events.Head().Seq
		}, 4*testclient.Patience, 10*time.Millisecond)
	}
}

func (r *rig) stream() (stream jetstream.Stream) {
	testclient.Eventually(r, "the stream has a leader", func() bool {
		var err error
		stream, err = r.js.Stream(r.Context(), "S")
		return err == nil && (len(r.servers) == 1 || stream.CachedInfo().Cluster.Leader != "")
	})
	return stream
}

// requireStream requires each frame once, in its account's order, and nothing else.
func (r *rig) requireStream(frames []*firehose.Frame) {
	var stream jetstream.Stream
	testclient.Eventually(r, "the stream is complete", func() bool {
		stream = r.stream()
		return stream.CachedInfo().State.LastSeq >= uint64(len(frames))
	})
	require.EqualValues(r, len(frames), stream.CachedInfo().State.LastSeq)
	want, got := map[syntax.DID][]syntax.TID{}, map[syntax.DID][]syntax.TID{}
	for i, f := range frames {
		var stored *jetstream.RawStreamMsg
		for deadline := time.Now().Add(testclient.Patience); stored == nil; {
			var err error
			stored, err = stream.GetMsg(r.Context(), uint64(i+1))
			require.True(r, err == nil || time.Now().Before(deadline), "reading %d: %v", i+1, err)
		}
		var theirs firehose.Frame
		require.NoError(r, theirs.Parse(stored.Data))
		want[f.DID], got[theirs.DID] = append(want[f.DID], f.Rev), append(got[theirs.DID], theirs.Rev)
	}
	for did := range want {
		require.Equal(r, want[did], got[did], did)
	}
}

// interleave returns the frames as a twin may have them: in the same order for each account only.
func interleave(rng *rand.Rand, frames []*firehose.Frame) []*firehose.Frame {
	mixed := slices.Clone(frames)
	for range 4 * len(mixed) {
		if i := rng.IntN(len(mixed) - 1); mixed[i].DID != mixed[i+1].DID {
			mixed[i], mixed[i+1] = mixed[i+1], mixed[i]
		}
	}
	return mixed
}

func TestPublishing(t *testing.T) {
	seed := *orderSeed
	frames := commits(t, rand.New(rand.NewPCG(seed, 0)), 3000)

	for _, servers := range []int{1, 3} {
		t.Run(fmt.Sprint("twins keep order through faults, servers=", servers), func(t *testing.T) {
			r, rng := newRig(t, servers), rand.New(rand.NewPCG(seed, 1))
			var twins []*cluster.Node
			for i := range uint64(2) {
				twins = append(twins, r.publisher(&wire{rng: rand.New(rand.NewPCG(seed, 2+i)), faults: 8}, ""))
			}
			const parts = 10
			for i, part := range slices.Collect(slices.Chunk(frames, len(frames)/parts)) {
				stream := r.stream()
				log(twins[0], part)
				log(twins[1], interleave(rng, part))
				time.Sleep(time.Duration(rng.IntN(15)) * time.Millisecond) // to strike in mid-flight
				switch {
				case servers == 1:
				case i == parts-2:
					leader := stream.CachedInfo().Cluster.Leader
					r.servers[slices.IndexFunc(r.servers, func(n *process.NATS) bool { return n.Name() == leader })].Kill()
				case i%2 == 1 && i < parts-2:
					_, _ = r.conn.Request("$JS.API.STREAM.LEADER.STEPDOWN.S", nil, time.Second) // there may be no leader just now
				}
				r.awaitPublished(twins[rng.IntN(2)])
			}
			r.awaitPublished(twins...)
			r.requireStream(frames)
		})

		t.Run(fmt.Sprint("neither the first nor a twin waits for each event, servers=", servers), func(t *testing.T) {
			r := newRig(t, servers)
			did := busiest(frames)
			own := slices.DeleteFunc(slices.Clone(frames), func(f *firehose.Frame) bool { return f.DID != did })
			for twin := range 2 {
				w := new(wire)
				node := r.publisher(w, "", own...)
				r.awaitPublished(node)
				require.Less(t, int(w.awaited.Load()), len(own)/4)
				require.GreaterOrEqual(t, int(node.Stats().Duplicates), twin*len(own))
			}
			r.requireStream(own)
		})
	}

	t.Run("a stream without batches is edited only with control", func(t *testing.T) {
		r := newRig(t, 1)
		r.manage(func(ctx context.Context) error {
			_, err := r.js.CreateStream(ctx, jetstream.StreamConfig{Name: "S", Subjects: []string{"events.>"}})
			return err
		})
		for i, control := range []string{"", "C"} {
			node := r.publisher(new(wire), control, frames[:200*(i+1)]...)
			r.awaitPublished(node)
			r.requireStream(frames[:200*(i+1)])
			require.Equal(t, control != "", r.stream().CachedInfo().Config.AllowAtomicPublish)
		}
	})
}

func busiest(frames []*firehose.Frame) (did syntax.DID) {
	counts := map[syntax.DID]int{}
	for _, f := range frames {
		if counts[f.DID]++; counts[f.DID] > counts[did] {
			did = f.DID
		}
	}
	return did
}
