// Package firehose reads and writes com.atproto.sync.subscribeRepos frames.
package firehose

import (
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

// Limits from the sync specification.
const (
	MaxFrame        = 5_000_000
	MaxCommitBlocks = 2_000_000
	MaxSyncBlocks   = 10_000
	MaxRecord       = 1_000_000
	MaxOps          = 200
	MaxSeq          = 1<<53 - 1
)

const (
	maxStatus = 64
	// maxNotice bounds any event but a commit, whose unknown fields could
	// otherwise carry megabytes of unsigned padding into the log.
	maxNotice = 32 << 10
)

// Path is where a firehose is served.
const Path = "/xrpc/com.atproto.sync.subscribeRepos"

// Kind is the type of a frame. Its values are stored in the event log.
type Kind uint8

// The kinds of frame.
const (
	Unknown Kind = iota
	Commit
	Sync
	Identity
	Account
	Info
	Error
)

var kindNames = [...]string{"unknown", "commit", "sync", "identity", "account", "info", "error"}

func (k Kind) String() string { return kindNames[k] }

// Frame is a parsed message. Its byte slices alias Raw.
type Frame struct {
	Raw  []byte
	Kind Kind
	Seq  int64
	DID  syntax.DID
	Time string

	// #commit and #sync.
	Rev    syntax.TID
	Blocks []byte

	// #commit. Ops is filled by DecodeOps.
	Commit   car.CID
	PrevData car.CID
	// Since is empty unless the frame gives a TID.
	Since  syntax.TID
	TooBig bool
	Ops    []Op

	// #identity.
	Handle string

	// #account.
	Active bool
	Status string

	// #info and error frames.
	Name    string
	Message string

	seen                             field
	seqAt, handleAt, opsAt, blocksAt span
}

// span locates an encoded value in Raw.
type span struct{ start, end int }

// CopyTo makes dst a copy of f that shares no bytes with it. It reuses dst's buffer.
func (f *Frame) CopyTo(dst *Frame) {
	raw := append(dst.Raw[:0], f.Raw...)
	*dst = *f
	dst.SetRaw(raw)
}

// SetRaw moves the frame to a copy of its bytes, or with nil leaves it only its parsed fields.
func (f *Frame) SetRaw(raw []byte) {
	if f.Raw, f.Blocks = raw, nil; raw != nil {
		f.Blocks = raw[f.blocksAt.start:f.blocksAt.end]
	}
}

// Validate checks the sizes and syntax of an event's fields.
func (f *Frame) Validate() error {
	if required[f.Kind] == 0 {
		return reject.Errorf(reject.UnknownType, "the frame is not an event")
	}
	if missing := required[f.Kind] &^ f.seen; missing != 0 {
		return reject.Errorf(reject.Malformed, "#%s lacks %s", f.Kind, missing)
	}
	if _, err := syntax.ParseDID(string(f.DID)); err != nil {
		return reject.Errorf(reject.Malformed, "DID: %v", err)
	}
	if len(f.Status) > maxStatus {
		return reject.Errorf(reject.Oversized, "status exceeds %d bytes", maxStatus)
	}
	if f.Kind != Commit && len(f.Raw) > maxNotice {
		return reject.Errorf(reject.Oversized, "#%s has %d bytes, over the limit of %d", f.Kind, len(f.Raw), maxNotice)
	}
	if f.Kind != Commit && f.Kind != Sync {
		return nil
	}
	if err := CheckRev(f.Rev); err != nil {
		return reject.Errorf(reject.Malformed, "rev: %v", err)
	}
	limit := MaxCommitBlocks
	if f.Kind == Sync {
		limit = MaxSyncBlocks
	}
	if len(f.Blocks) > limit {
		return reject.Errorf(reject.Oversized, "blocks has %d bytes, over the limit of %d", len(f.Blocks), limit)
	}
	return nil
}

// ValidateStrictly refuses what consumers can read, but the lexicon does not
// allow: a missing or sloppy time, and a decoded op whose path names no record.
func (f *Frame) ValidateStrictly() error {
	if checkTime(f.Time, f.When()) != nil {
		return reject.Errorf(reject.Malformed, "time %.40q is not a datetime", f.Time)
	}
	for _, op := range f.Ops {
		if err := CheckPath(op.Path); err != nil {
			return reject.Errorf(reject.Malformed, "op path %.80q: %v", op.Path, err)
		}
	}
	return nil
}

// When returns the frame's time, or the zero time if it cannot be read.
func (f *Frame) When() time.Time {
	t, _ := time.Parse(time.RFC3339Nano, f.Time)
	return t
}

// Digest identifies the event whatever its seq, and whichever server sent it.
func (f *Frame) Digest() [sha256.Size]byte {
	w := make(dagcbor.Writer, 0, 192).Int(int64(f.Kind)).Text(string(f.DID)).Text(string(f.Rev))
	if f.Kind != Commit {
		w = w.Int(f.When().UnixMicro()).Text(f.Handle).Bool(f.Active).Text(f.Status)
	}
	return sha256.Sum256(w)
}

// Fingerprint tells whether the event under a seq is still the same one. It
// leaves out the time and the handle, which a host may fill in as it sends. It is never zero.
func (f *Frame) Fingerprint() uint64 {
	bare := Frame{Kind: f.Kind, DID: f.DID, Rev: f.Rev, Active: f.Active, Status: f.Status}
	return short(bare.Digest())
}

// HasFingerprint also knows those that format version 1 stored, which cover the whole Digest.
func (f *Frame) HasFingerprint(stored uint64) bool {
	return stored == f.Fingerprint() || stored == short(f.Digest())
}

func short(digest [sha256.Size]byte) uint64 { return binary.BigEndian.Uint64(digest[:]) | 1 }

// AppendWithSeq appends the frame with only its seq changed.
func (f *Frame) AppendWithSeq(dst []byte, seq int64) []byte {
	w := dagcbor.Writer(append(dst, f.Raw[:f.seqAt.start]...)).Int(seq)
	return append(w, f.Raw[f.seqAt.end:]...)
}

// WithHandle returns a copy of an #identity frame that has a handle, with only
// that handle changed.
func (f *Frame) WithHandle(handle string) *Frame {
	w := append(dagcbor.Writer{}, f.Raw[:f.handleAt.start]...).Text(handle)
	return own(append(w, f.Raw[f.handleAt.end:]...))
}
