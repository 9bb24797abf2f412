package eventlog

import (
	"cmp"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"sync"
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

	// JSON and Zstd hold forms that the first reader who wants them makes for all.
	JSON, Zstd Rendering

	record []byte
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

// A record is the length and the CRC-32C of its body, then the body: the
// entry's fields in pack form, ending with the frame.
const (
	recordHeader = 8
	minRecord    = recordHeader + 16
	maxRecord    = 3 * firehose.MaxFrame
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errDamaged = errors.New("log entry is damaged")
)

// encode builds the record, with f renumbered unless it already has e's seq.
func (e *Entry) encode(f *firehose.Frame, journal []byte) {
	size := recordHeader + 64 + len(e.DID) + len(journal) + len(f.Raw)
	for _, c := range e.Collections {
		size += len(c) + 2
	}
	w := make(codec.Writer, recordHeader, size).Int(e.Seq).Int(e.TimeUS).Int(e.Span).Uint(uint64(e.Kind)).
		Flags(e.Unproved).Text(string(e.DID)).Uint(uint64(e.ShardKey)).Int(int64(len(e.Collections)))
	for _, c := range e.Collections {
		w = w.Text(c)
	}
	w = w.Bytes(journal)
	frameAt := len(w)
	if f.Seq == e.Seq {
		w = append(w, f.Raw...)
	} else {
		w = f.AppendWithSeq(w, e.Seq)
	}
	binary.BigEndian.PutUint32(w, uint32(len(w)-recordHeader))
	binary.BigEndian.PutUint32(w[4:], crc32.Checksum(w[recordHeader:], castagnoli))
	e.record, e.Journal, e.Frame = w, w[frameAt-len(journal):frameAt], w[frameAt:]
}

// recordSize reads the whole size of the record that starts b.
func recordSize(b []byte) (int, error) {
	size := recordHeader + int64(binary.BigEndian.Uint32(b))
	if size < minRecord || size > maxRecord {
		return 0, errDamaged
	}
	return int(size), nil
}

func decodeEntry(record []byte) (*Entry, error) {
	body := record[recordHeader:]
	if crc32.Checksum(body, castagnoli) != binary.BigEndian.Uint32(record[4:]) {
		return nil, errDamaged
	}
	r := codec.NewReader(body)
	e := &Entry{Seq: r.Int(), TimeUS: r.Int(), Span: r.Int(), Kind: firehose.Kind(r.Uint()), record: record}
	r.Flags(&e.Unproved)
	e.DID, e.ShardKey = syntax.DID(r.Text()), shard.Key(r.Uint())
	for range min(r.Uint(), firehose.MaxOps) {
		e.Collections = append(e.Collections, r.Text())
	}
	e.Journal = r.Bytes()
	e.Frame = r.Rest()
	if r.Err() != nil {
		return nil, errDamaged
	}
	return e, nil
}
