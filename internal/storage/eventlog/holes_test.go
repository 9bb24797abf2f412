package eventlog

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
)

// flip changes one bit of a file. A negative offset counts from its end.
func flip(t *testing.T, path string, offset int64) {
	data := fixture.Read(t, path)
	offset = (offset + int64(len(data))) % int64(len(data))
	overwrite(t, path, offset, []byte{data[offset] ^ 1})
}

func notice(status string) *firehose.Frame {
	return firehose.NewAccount("did:web:a.test", false, status, time.Now())
}

// owners maps each byte of a segment to the seq of the entry that needs it, or to 0.
func owners(t *testing.T, s *segment) []int64 {
	owner := make([]int64, s.size.Load())
	for e, err := range s.cursorAt(s.recordsAt).all() {
		require.NoError(t, err)
		copy(owner[e.offset+int64(len(s.marker)):], slices.Repeat([]int64{e.Seq}, len(e.record)))
		if s.packed {
			copy(owner[locate(e).offset:], slices.Repeat([]int64{e.Seq}, locate(e).size))
		}
	}
	return owner
}

func TestDamageCostsOnlyTheEntryItTouches(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	for round := range 45 {
		dir := t.TempDir()
		l := open(t, dir, &Mark{})
		l.SetRetention(Retention{Bytes: 256 << 10})
		last := fill(t, l, 70, 600)
		if round%3 == 0 {
			require.NoError(t, l.Pack(t.Context(), time.Now().Add(time.Hour)))
		}
		s := l.segments[rng.IntN(len(l.segments))]
		owner := owners(t, s)
		offset := segmentHeader + rng.IntN(len(owner)-segmentHeader)
		require.NoError(t, l.Close())
		flip(t, s.path, int64(offset))

		l = open(t, dir, &last)
		next, lost := fill(t, l, 1, 10), owner[offset]
		want := []int64{next.Seq}
		for seq := last.Seq; seq > 0; seq-- {
			if seq != lost {
				want = slices.Insert(want, 0, seq)
			}
		}
		for range 2 { // packing keeps the hole
			seqs, gaps := drain(t, l.Read(1, 1+rng.IntN(20_000)))
			require.Equal(t, want, seqs, "round %d", round)
			require.Equal(t, int(min(lost, 1)), gaps, "round %d", round)
			if lost != last.Seq {
				_, gaps = drain(t, l.Read(lost+1, 4096))
				require.Zero(t, gaps, "round %d", round)
			}
			require.NoError(t, l.Pack(t.Context(), time.Now().Add(time.Hour)))
		}
		require.NoError(t, l.Close())
	}
}

func TestMissingPartOfAnOldSegmentIsAHole(t *testing.T) {
	for name, lose := range map[string]func(*segment) error{
		"removed":         func(s *segment) error { return os.Remove(s.path) },
		"without entries": func(s *segment) error { return os.Truncate(s.path, segmentHeader) },
		"without header":  func(s *segment) error { flip(t, s.path, 20); return nil },
	} {
		dir := t.TempDir()
		l := open(t, dir, &Mark{})
		l.SetRetention(Retention{Bytes: 256 << 10})
		last := fill(t, l, 60, 1000)
		require.NoError(t, l.Close())
		from, to := l.segments[1].after.Seq, l.segments[2].after.Seq
		require.NoError(t, lose(l.segments[1]))

		l = open(t, dir, &last)
		seqs, gaps := drain(t, l.Read(0, 4096))
		require.Equal(t, 1, gaps, name)
		requireRun(t, seqs[:from], 1, from)
		requireRun(t, seqs[from:], to+1, last.Seq)
		require.NoError(t, l.Close())
	}
}

func TestNotedHoleIsKeptAndASkipIsNone(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, nil)
	for _, seq := range []int64{10, 20, 21, 30, 40} {
		if seq == 21 || seq == 30 {
			l.NoteHole()
		}
		l.Append(Draft{Frame: notice(""), Seq: seq})
	}
	require.NoError(t, l.WaitDurable(t.Context(), 40))
	for range 2 { // from memory, and from the file
		for from, want := range map[int64]int{0: 1, 11: 1, 22: 1, 29: 1, 30: 0, 31: 0} {
			r := l.Read(from, 4096)
			r.Only(func(e *Entry) bool { return e.Seq == 40 })
			seqs, gaps := drain(t, r)
			require.Equal(t, []int64{40}, seqs)
			require.Equal(t, want, gaps, "from %d", from)
		}
		require.NoError(t, l.Close())
		l = open(t, dir, nil)
	}
	require.NoError(t, l.Close())
}

// asVersion1 rewrites a log of one segment, and returns where its records start.
func asVersion1(t *testing.T, s *segment) (offsets []int64) {
	file := append(binary.BigEndian.AppendUint32([]byte(magic), 1), make([]byte, 16)...)
	file = binary.BigEndian.AppendUint32(file, crc32.Checksum(file, castagnoli))
	for e, err := range s.cursorAt(s.recordsAt).all() {
		require.NoError(t, err)
		offsets, file = append(offsets, int64(len(file))), append(file, e.record...)
	}
	require.NoError(t, os.WriteFile(s.path, file, 0o600))
	return offsets
}

// The damage makes a length point exactly at a record that a frame's author has put there.
func TestRecordInsideAFrameIsNeverAnEntry(t *testing.T) {
	forged := Entry{Seq: 2, TimeUS: time.Now().UnixMicro(), Span: 1, Kind: firehose.Account, DID: "did:web:victim.test"}
	forged.encode(notice("deleted"), nil)
	bait := append(newMarker(), forged.record...)
	for _, version := range []int{1, 2} {
		dir := t.TempDir()
		l := open(t, dir, nil)
		fill(t, l, 1, 10)
		l.Append(Draft{Frame: firehose.NewSync("did:web:a.test", "3k2222222222a", car.Block{CID: car.Sum(bait), Data: bait}, time.Now())})
		fill(t, l, 1, 10)
		require.NoError(t, l.Close())

		s := l.active()
		start, target := int64(slices.Index(owners(t, s), 2)), bait
		if version == 1 {
			start, target = asVersion1(t, s)[1], forged.record
		}
		length := int64(bytes.Index(fixture.Read(t, s.path), target)) - start - recordHeader
		overwrite(t, s.path, start, binary.BigEndian.AppendUint32(nil, uint32(length)))

		l = open(t, dir, nil)
		seqs, gaps := drain(t, l.Read(0, 4096))
		require.Equal(t, []int64{1, 3}, seqs)
		require.Equal(t, 1, gaps)
		require.NoError(t, l.Close())
	}
}

func TestVersion1KeepsReplaying(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, &Mark{})
	checkpoint := fill(t, l, 10, 500)
	fill(t, l, 10, 500)
	want := contents(t, l)
	require.NoError(t, l.Close())
	s := l.active()
	offsets := asVersion1(t, s)
	require.NoError(t, os.Truncate(s.path, offsets[19]+100))

	l = open(t, dir, &checkpoint)
	require.Equal(t, want[:19], contents(t, l), "a torn tail is no hole")
	next := fill(t, l, 1, 10)
	require.Greater(t, next.Seq, int64(20))
	require.NoError(t, l.Close())

	flip(t, s.path, offsets[4]+300)
	l = open(t, dir, &next)
	defer l.Close()
	for range 2 {
		seqs, gaps := drain(t, l.Read(0, 4096))
		require.Equal(t, 1, gaps)
		requireRun(t, seqs[:4], 1, 4)
		requireRun(t, seqs[4:len(seqs)-1], 6, 19)
		require.Equal(t, want[18].frame, string(l.Frame(19)))
		require.NoError(t, l.Pack(t.Context(), time.Now().Add(time.Hour)))
		require.NoFileExists(t, s.path)
	}
}
