package eventlog

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
)

// content is all that a reader learns from an entry.
type content struct {
	start, end          Mark
	did, journal, frame string
	collections         []string
	kind                firehose.Kind
	unproved            bool
}

func contentOf(e *Entry) content {
	return content{e.start(), e.Mark(), string(e.DID), string(e.Journal), string(e.Frame), e.Collections, e.Kind, e.Unproved}
}

// contents reads a log that has no holes.
func contents(t *testing.T, l *Log) (all []content) {
	t.Helper()
	for r := l.Read(0, 20_000); ; {
		entries, _, err := r.Poll()
		require.NoError(t, err)
		if len(entries) == 0 {
			return all
		}
		for _, e := range entries {
			all = append(all, contentOf(e))
		}
	}
}

// recorded returns a reopened log of the reference PDS's frames, in several segments.
func recorded(t *testing.T, dir string) *Log {
	l := open(t, dir, nil)
	l.SetRetention(Retention{Bytes: 256 << 10})
	for i, raw := range slices.Concat(fixture.Frames(t, "pds1"), fixture.Frames(t, "pds2")) {
		var f firehose.Frame
		require.NoError(t, errors.Join(f.Parse(raw), f.DecodeOps()))
		l.Append(Draft{Frame: &f, Unproved: i%2 == 0, Journal: []byte(f.Rev)})
	}
	require.NoError(t, l.Close())
	l = open(t, dir, nil)
	t.Cleanup(func() { _ = l.Close() }) // a test may have closed it
	return l
}

func TestPackedLogReplaysTheSameInLessRoom(t *testing.T) {
	dir := t.TempDir()
	l := recorded(t, dir)
	want, size := contents(t, l), l.Size()
	require.NoError(t, l.Pack(t.Context(), time.Now().Add(-hotFor)))
	require.Equal(t, size, l.Size(), "what is hot stays as it is")

	midway := l.Read(0, 1)
	_, _, err := midway.Poll()
	require.NoError(t, errors.Join(err, l.Pack(t.Context(), time.Now().Add(time.Hour))))
	require.Equal(t, want, contents(t, l))
	require.Less(t, l.Size(), size*4/5)
	seqs, gaps := drain(t, midway)
	require.Zero(t, gaps)
	requireRun(t, seqs, 2, int64(len(want)))

	size = l.Size()
	require.NoError(t, l.Close())
	l = open(t, dir, nil)
	defer l.Close()
	require.Equal(t, want, contents(t, l))
	require.Equal(t, size, l.Size())
}

func TestFilterLeavesUnwantedFramesUnread(t *testing.T) {
	l := recorded(t, t.TempDir())
	require.NoError(t, l.Pack(t.Context(), time.Now().Add(time.Hour)))
	flip(t, l.segments[0].path, segmentHeader+20)
	r := l.Read(0, 4096)
	r.Only(func(e *Entry) bool { return e.Seq%7 == 0 })
	seqs, gaps := drain(t, r)
	require.Zero(t, gaps)
	require.Len(t, seqs, int(l.Head().Seq/7))
	require.Equal(t, l.Head().Seq, r.Position())
}

func TestCrashWhilePackingLosesNothing(t *testing.T) {
	dir := t.TempDir()
	l := recorded(t, dir)
	want, plain := contents(t, l), l.segments[1].path
	data := fixture.Read(t, plain)
	require.NoError(t, errors.Join(l.Pack(t.Context(), time.Now().Add(time.Hour)), l.Close()))
	require.NoError(t, errors.Join(os.WriteFile(plain, data, 0o600), os.WriteFile(filepath.Join(dir, packTemp), data[:100], 0o600)))

	l = open(t, dir, nil)
	defer l.Close()
	require.Equal(t, want, contents(t, l))
	files, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Len(t, files, len(l.segments))
}

func TestReadersBesidePackingAndPruning(t *testing.T) {
	l := recorded(t, t.TempDir())
	want := contents(t, l)
	l.SetRetention(Retention{Bytes: l.Size() / 2})
	var readers sync.WaitGroup
	stop := make(chan struct{})
	for range 3 {
		readers.Go(func() {
			for r, next := l.Read(1, 1), int64(1); ; {
				entries, _, err := r.Poll()
				switch {
				case errors.Is(err, ErrPruned):
					next = r.Position() + 1
				case !assert.NoError(t, err):
					return
				case len(entries) > 0:
					assert.Equal(t, want[next-1], contentOf(entries[0]))
					next++
				default:
					select {
					case <-stop:
						return
					default:
						r, next = l.Read(1, 1), 1
					}
				}
			}
		})
	}
	var packer sync.WaitGroup
	packer.Go(func() { assert.NoError(t, l.Pack(t.Context(), time.Now().Add(time.Hour))) })
	_, err := l.Prune(time.Now(), math.MaxInt64)
	packer.Wait()
	close(stop)
	readers.Wait()
	require.NoError(t, err)
	files, err := os.ReadDir(l.dir)
	require.NoError(t, err)
	require.Len(t, files, len(l.segments))
}
