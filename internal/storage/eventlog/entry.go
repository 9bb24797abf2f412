package eventlog

import (
	"cmp"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"sync"
	"time"
	"weak"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

// Entry is one event in the log. All but Frame and Journal is there so that
// readers can filter without decoding the frame. It must not be changed.
type Entry struct {
	Seq int64
	// TimeUS is when the event was logged. The event owns Span microseconds
	// from there, one for each op, and no other event shares them.
	TimeUS      int64
	Span        int64
	Kind        firehose.Kind
	Unproved    bool
	DID         syntax.DID
	ShardKey    shard.Key
	Collections []string
	// Journal is the writer's own note of what the event changed.
	Journal []byte
	Frame   []byte

	// JSON and Zstd hold forms that the first reader who wants them makes for
	// all, one for each version of Jetstream.
	JSON, Zstd [2]Rendering

	// afterHole is set if events are missing between the entry before and this one.
	afterHole bool
	record    []byte
	// offset is where it was read in its segment.
	offset int64
	// received is not stored.
	received time.Time
}

// Rendering is a derived form of an entry, with one part for each microsecond.
type Rendering struct {
	mu   sync.Mutex
	kept *Parts
	// shared holds a large rendering for as long as some reader uses it.
	shared weak.Pointer[Parts]
}

// Parts is the content of a rendering.
type Parts struct{ List []Part }

// Part is one message of a rendering. It has no data if it could not be made.
type Part struct {
	Collection string
	Data       []byte
}

// Get returns e's rendering, calling render if nobody else has. One that is far
// larger than its frame is not kept, since the log's memory is counted in frames.
func (r *Rendering) Get(e *Entry, render func() []Part) *Parts {
	r.mu.Lock()
	defer r.mu.Unlock()
	if parts := cmp.Or(r.kept, r.shared.Value()); parts != nil {
		return parts
	}
	parts, size := &Parts{render()}, 0
	for _, part := range parts.List {
		size += cap(part.Data)
	}
	if size <= 3*len(e.Frame)+512 {
		r.kept = parts
	} else {
		r.shared = weak.Make(parts)
	}
	return parts
}

// Mark returns the position just after the entry.
func (e *Entry) Mark() Mark { return Mark{Seq: e.Seq, TimeUS: e.TimeUS + e.Span - 1} }

func (e *Entry) start() Mark { return Mark{Seq: e.Seq, TimeUS: e.TimeUS} }

// A record is the length and the CRC-32C of its body, then the body: the
// entry's fields in codec form, ending with the frame.
const (
	recordHeader = 8
	minRecord    = recordHeader + 16
	maxRecord    = 3 * firehose.MaxFrame
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errDamaged = errors.New("log entry is damaged")
)

// startRecord writes a record up to its frame, and leaves room for that.
func (e *Entry) startRecord(journal []byte, room int) codec.Writer {
	size := recordHeader + 64 + len(e.DID) + len(journal) + room
	for _, c := range e.Collections {
		size += len(c) + 2
	}
	w := make(codec.Writer, recordHeader, size).Int(e.Seq).Int(e.TimeUS).Int(e.Span).Uint(uint64(e.Kind)).
		Flags(e.Unproved, e.afterHole).Text(string(e.DID)).Uint(uint64(e.ShardKey)).Int(int64(len(e.Collections)))
	for _, c := range e.Collections {
		w = w.Text(c)
	}
	return w.Bytes(journal)
}

// seal fills in a record's length and checksum.
func seal(record []byte) []byte {
	binary.BigEndian.PutUint32(record, uint32(len(record)-recordHeader))
	binary.BigEndian.PutUint32(record[4:], crc32.Checksum(record[recordHeader:], castagnoli))
	return record
}

// encode builds the record, with f renumbered unless it already has e's seq.
func (e *Entry) encode(f *firehose.Frame, journal []byte) {
	w := e.startRecord(journal, len(f.Raw))
	frameAt := len(w)
	if f.Seq == e.Seq {
		w = append(w, f.Raw...)
	} else {
		w = f.AppendWithSeq(w, e.Seq)
	}
	e.record, e.Journal, e.Frame = seal(w), w[frameAt-len(journal):frameAt], w[frameAt:]
}

// recordSize reads the whole size of the record that starts b.
func recordSize(b []byte) (size int, ok bool) {
	n := recordHeader + int64(binary.BigEndian.Uint32(b))
	if n < minRecord || n > maxRecord {
		return 0, false
	}
	return int(n), true
}

func decodeEntry(record []byte) (e *Entry, ok bool) {
	body := record[recordHeader:]
	if crc32.Checksum(body, castagnoli) != binary.BigEndian.Uint32(record[4:]) {
		return nil, false
	}
	e = &Entry{record: record}
	return e, e.decode(body) == nil
}

func (e *Entry) decode(body []byte) error {
	r := codec.NewReader(body)
	e.Seq, e.TimeUS, e.Span, e.Kind = r.Int(), r.Int(), r.Int(), firehose.Kind(r.Uint())
	r.Flags(&e.Unproved, &e.afterHole)
	e.DID, e.ShardKey = syntax.DID(r.Text()), shard.Key(r.Uint())
	for range min(r.Uint(), firehose.MaxOps) {
		e.Collections = append(e.Collections, r.Text())
	}
	e.Journal = r.Bytes()
	e.Frame = r.Rest()
	return r.Err()
}
