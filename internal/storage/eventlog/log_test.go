package eventlog

import (
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
)

func open(t *testing.T, dir string, known *Mark) *Log {
	t.Helper()
	l, err := Open(dir, known, zap.NewNop())
	require.NoError(t, err)
	return l
}

// fill appends n events of about size bytes, and waits for them.
func fill(t *testing.T, l *Log, n, size int) (last Mark) {
	t.Helper()
	for range n {
		require.NoError(t, l.WaitRoom(t.Context()))
		last = l.Append(Draft{Frame: firehose.NewAccount("did:web:a.test", false, strings.Repeat("x", size), time.Now())})
	}
	require.NoError(t, l.WaitDurable(t.Context(), last.Seq))
	return last
}

// drain reads to the head, and counts the gaps on the way.
func drain(t *testing.T, r *Reader) (seqs []int64, gaps int) {
	t.Helper()
	defer r.Close()
	for {
		entries, more, err := r.Poll()
		if errors.Is(err, ErrGap) {
			gaps++
			continue
		}
		require.NoError(t, err)
		if len(entries) == 0 && more != atOnce {
			return seqs, gaps
		}
		for _, e := range entries {
			var f firehose.Frame
			require.NoError(t, f.Parse(e.Frame))
			require.Equal(t, e.Seq, f.Seq)
			seqs = append(seqs, e.Seq)
		}
	}
}

func requireRun(t *testing.T, seqs []int64, first, last int64) {
	t.Helper()
	require.Len(t, seqs, int(last-first+1))
	for i, seq := range seqs {
		require.Equal(t, first+int64(i), seq)
	}
}

func TestReadFromAnySeqOrTime(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, &Mark{})
	l.SetRetention(Retention{Bytes: 16 << 20})
	var marks []Mark
	for range 12 {
		marks = append(marks, fill(t, l, 25, 10_000))
	}
	require.NoError(t, l.Pack(t.Context(), time.UnixMicro(marks[6].TimeUS)))
	require.NoError(t, l.Close())
	l = open(t, dir, &marks[3])
	defer l.Close()
	marks = append(marks, fill(t, l, 1, 400_000), fill(t, l, 20, 10))

	rng := rand.New(rand.NewPCG(1, 1))
	for range 40 {
		from := 1 + rng.Int64N(322)
		seqs, gaps := drain(t, l.Read(from, 1+rng.IntN(100_000)))
		require.Zero(t, gaps)
		requireRun(t, seqs, from, 321)
	}
	for _, m := range marks {
		require.Equal(t, m.Seq, l.SeqBefore(m.TimeUS))
	}
}

func TestRetention(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, &Mark{})
	l.SetRetention(Retention{Bytes: 256 << 10, Age: time.Hour})
	last := fill(t, l, 1000, 1000)

	heldBack, err := l.Prune(time.Now(), 100)
	require.NoError(t, err)
	require.True(t, heldBack)
	require.LessOrEqual(t, l.Oldest(), int64(101), "what no checkpoint covers stays")

	_, err = l.Prune(time.Now(), math.MaxInt64)
	require.NoError(t, err)
	require.InDelta(t, 246<<10, l.Size(), 10<<10)
	seqs, gaps := drain(t, l.Read(1, 4096))
	require.Equal(t, 1, gaps)
	requireRun(t, seqs, l.Oldest(), 1000)

	_, err = l.Prune(time.Now().Add(2*time.Hour), math.MaxInt64)
	require.NoError(t, err)
	require.Equal(t, int64(1001), l.Oldest())
	require.NoError(t, l.Close())
	l = open(t, dir, &Mark{})
	defer l.Close()
	require.Equal(t, last, l.Head(), "an emptied log keeps its place")
}

func TestNoSeqIsReusedAfterDamage(t *testing.T) {
	truncate := func(size func(int64) int64) func(string) error {
		return func(path string) error {
			info, err := os.Stat(path)
			if err != nil {
				return err
			}
			return os.Truncate(path, size(info.Size()))
		}
	}
	for name, c := range map[string]struct {
		damage func(path string) error
		kept   int64
		holes  int
	}{
		"torn tail":                 {truncate(func(n int64) int64 { return n - 7 }), 49, 0},
		"rot in the last entry":     {func(path string) error { flip(t, path, -1); return nil }, 49, 1},
		"cut before the checkpoint": {truncate(func(int64) int64 { return segmentHeader }), 0, 1},
		"empty file":                {truncate(func(int64) int64 { return 0 }), 0, 1},
		"log removed":               {func(path string) error { return os.RemoveAll(filepath.Dir(path)) }, 0, 1},
		"garbage at end":            {truncate(func(n int64) int64 { return n + 500 }), 50, 0},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			l := open(t, dir, &Mark{})
			checkpoint, last := fill(t, l, 10, 100), fill(t, l, 40, 100)
			require.NoError(t, l.Close())
			require.NoError(t, c.damage(segmentPath(dir, 1, plainSuffix)))

			require.NoError(t, open(t, dir, &checkpoint).Close())
			l = open(t, dir, &checkpoint)
			defer l.Close()
			next := fill(t, l, 1, 100)
			require.Greater(t, next.Seq, last.Seq)
			require.Greater(t, next.TimeUS, last.TimeUS)
			seqs, gaps := drain(t, l.Read(1, 4096))
			require.Equal(t, c.holes, gaps)
			_, gaps = drain(t, l.Read(next.Seq, 4096))
			require.Zero(t, gaps, "a reader who starts beyond a hole is not told of it")
			_, gaps = drain(t, l.Read(l.SeqBefore(next.TimeUS), 4096))
			require.Zero(t, gaps)
			requireRun(t, seqs[:len(seqs)-1], 1, c.kept)
			require.Equal(t, next.Seq, seqs[len(seqs)-1])
		})
	}
}

func overwrite(t *testing.T, path string, offset int64, data []byte) {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	require.NoError(t, err)
	_, err = f.WriteAt(data, offset)
	require.NoError(t, errors.Join(err, f.Close()))
}

func TestNewerFormatIsRefused(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, open(t, dir, nil).Close())
	overwrite(t, segmentPath(dir, 1, plainSuffix), 8, binary.BigEndian.AppendUint32(nil, formatVersion+1))
	_, err := Open(dir, nil, zap.NewNop())
	require.ErrorContains(t, err, "log format version 3")
}

func TestResetStartsANewSequence(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, nil)
	old, reader := fill(t, l, 30, 10), l.Read(0, 4096)
	require.NoError(t, l.Reset(0))
	_, _, err := reader.Poll()
	require.ErrorIs(t, err, ErrReset)

	// A clock that has gone back does not take time_us with it.
	m := l.Append(Draft{Frame: firehose.NewAccount("did:web:a.test", true, "", time.Now()), Seq: 7, Time: time.Unix(1, 0)})
	require.Greater(t, m.TimeUS, old.TimeUS)
	require.NoError(t, l.Close())
	l = open(t, dir, nil)
	defer l.Close()
	seqs, _ := drain(t, l.Read(0, 4096))
	require.Equal(t, []int64{7}, seqs)
}

func TestReaderMayFinishOnlyTheSegmentPrunedLast(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, nil)
	l.SetRetention(Retention{Bytes: 256 << 10})
	last := fill(t, l, 100, 1000)
	require.NoError(t, l.Close())
	l = open(t, dir, nil)
	defer l.Close()
	begin := func() *Reader {
		r := l.Read(0, 1)
		_, err := r.Next(t.Context())
		require.NoError(t, err)
		return r
	}
	prune := func(now time.Time, bytes int64) {
		l.SetRetention(Retention{Bytes: l.Size() - bytes})
		_, err := l.Prune(now, math.MaxInt64)
		require.NoError(t, err)
	}
	quick, slow := begin(), begin()
	prune(time.Now(), 1)
	require.Greater(t, l.Oldest(), int64(2))
	seqs, gaps := drain(t, quick)
	require.Zero(t, gaps)
	requireRun(t, seqs, 2, last.Seq)

	idle := begin()
	prune(time.Now(), 1)
	_, _, err := slow.Poll()
	require.ErrorIs(t, err, ErrPruned)
	prune(time.Now().Add(lingerFor), 0)
	_, _, err = idle.Poll()
	require.ErrorIs(t, err, ErrPruned)
}
