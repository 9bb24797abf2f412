package engine_test

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// outline lists the seqs that a firehose gives from a cursor up to its head, with 0 for an OutdatedCursor.
func outline(n *node, query string) (seqs []int64) {
	n.T.Helper()
	log := n.engine.Load().Journal.Log
	testclient.Eventually(n.T, "the log is synced", func() bool { return log.Head() == log.Assigned() })
	feed := n.Firehose(query)
	for len(seqs) == 0 || seqs[len(seqs)-1] != log.Head().Seq {
		for _, f := range feed.Frames(len(seqs) + 1)[len(seqs):] {
			require.True(n.T, f.Seq > 0 || f.Name == firehose.OutdatedCursor, f.Name)
			seqs = append(seqs, f.Seq)
		}
	}
	return seqs
}

func seqRange(first, last int64) (seqs []int64) {
	for seq := first; seq <= last; seq++ {
		seqs = append(seqs, seq)
	}
	return seqs
}

// rot changes one bit in the middle of a frame in a log's newest segment.
func rot(t *testing.T, dir string, frame []byte) {
	files, err := filepath.Glob(filepath.Join(dir, "log", "*.log"))
	require.NoError(t, err)
	path := files[len(files)-1]
	data := fixture.Read(t, path)
	at := bytes.Index(data, frame)
	require.Positive(t, at)
	data[at+len(frame)/2] ^= 1
	require.NoError(t, os.WriteFile(path, data, 0o600))
}

func TestDamageInTheNewestSegmentIsAnnounced(t *testing.T) {
	n, a, out := relayOf(t)
	out.passes(a.Home(), posts(a, 100)...)
	n.stop()
	rot(t, n.setup.dir, out.Messages()[13])
	n.open()
	a.Publish(a.Post("after"))
	n.AwaitRead(a.Home())

	require.Equal(t, slices.Concat(seqRange(5, 13), []int64{0}, seqRange(15, 105)), outline(n, "cursor=5"))
	require.Equal(t, slices.Concat([]int64{0}, seqRange(15, 105)), outline(n, "cursor=14"))
	require.Equal(t, seqRange(15, 105), outline(n, "cursor=15"))
	require.Equal(t, firehose.OutdatedCursor, n.Firehose("cursor=5&wantedDids=did:web:other.test").Frames(1)[0].Name, "nobody knows whose it was")
}

func TestRecoveryGoesOnPastAHole(t *testing.T) {
	n, a, out := relayOf(t, rareCheckpoints)
	out.passes(a.Home(), posts(a, 20)...)
	image := n.crash()
	rot(t, image, out.Messages()[10])
	a.Home().Refuse("", 503)
	recovered := start(t, n.net, pds(a.Home()), in(image))
	require.Equal(t, a.Sync().Sync.Rev, recovered.Repo(a.DID).Rev)
	require.Equal(t, slices.Concat(seqRange(1, 10), []int64{0}, seqRange(12, 24)), outline(recovered, "cursor=0"))
}

func TestMirrorTellsConsumersOfItsHole(t *testing.T) {
	net := network(t)
	upstream := net.NewRelay()
	upstream.SetQuirks(simnet.Quirks{Window: 5})
	m := start(t, net, mirror(upstream.URL()))
	m.AwaitConnected(1)
	below := start(t, net, mirror(m.Base))
	below.AwaitConnected(1)
	a, joined := net.NewPDS().Join(plain)
	upstream.Emit(joined...)
	testclient.Eventually(t, "both have the start", func() bool { return below.Stats().Log.HeadSeq == 4 })
	m.stop()
	upstream.Emit(posts(a, 50)...)
	m.open()
	testclient.Eventually(t, "both have the end", func() bool { return below.Stats().Log.HeadSeq == 54 })

	want := slices.Concat([]int64{4, 0}, seqRange(50, 54))
	require.Equal(t, want, outline(m, "cursor=4"))
	require.Equal(t, want[1:], outline(m, "cursor=5"))
	require.Equal(t, want[2:], outline(m, "cursor=50"))
	require.Equal(t, want, outline(below, "cursor=4"), "a mirror passes its upstream's hole on")
	m.restart()
	require.Equal(t, want, outline(m, "cursor=4"))
}

func TestSkipInTheUpstreamsSeqIsNoHole(t *testing.T) {
	net := network(t)
	upstream := net.NewRelay()
	m := start(t, net, mirror(upstream.URL()))
	m.AwaitConnected(1)
	a := net.NewAccount(net.NewPDS(), plain)
	out := m.expecting()
	out.passes(upstream, a.Post("one"))
	later := a.Post("ten")
	upstream.EmitFrame(func(int64) []byte { return later.Encode(10) })
	out.also(later)
	m.restart()
	require.Equal(t, []int64{1, 10}, outline(m, "cursor=1"))
}
