// Package eventlog is the ordered, durable log of events. Entries are synced
// in groups before any reader sees them, and each reader pulls at its own
// position, from memory near the head and from segment files further back.
package eventlog

import (
	"context"
	"os"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/histogram"
)

const (
	// maxPending bounds the bytes that await their sync.
	maxPending = 16 << 20
	// maxTail bounds the bytes of recent entries that readers share in memory.
	maxTail = 16 << 20
)

// Mark is a position in the log: a seq and the last microsecond used up to it.
type Mark struct {
	Seq    int64 `json:"seq"`
	TimeUS int64 `json:"time_us"`
}

// Log is an open event log.
type Log struct {
	// Latency counts the time from each event's receipt until readers can see it.
	Latency histogram.Histogram

	dir    string
	logger *zap.Logger
	tasks  *task.Group
	work   task.Bell
	// changed fires when the head, the epoch or the failure changes.
	changed task.Signal

	// packMu is held while a segment is packed, and is taken before fileMu.
	packMu sync.Mutex

	// fileMu guards the active file, and is taken before mu.
	fileMu      sync.Mutex
	file        *os.File
	buf         []byte
	activeSince time.Time
	lingering   *segment

	mu           sync.RWMutex
	retention    Retention
	segments     []*segment
	assigned     Mark // after the last entry appended
	head         Mark // after the last entry synced
	hole         bool // events are missing before the next entry
	pending      []*Entry
	pendingBytes int
	tail         []*Entry
	tailBytes    int
	tailAfter    int64 // the tail holds every entry above this seq
	epoch        int
	failure      error
}

// Draft is an event to append.
type Draft struct {
	// Frame must have its ops decoded. The log keeps no reference to it.
	Frame    *firehose.Frame
	Unproved bool
	Journal  []byte
	// Seq, if set, replaces the log's own numbering, and must be above Assigned.
	Seq int64
	// Time, if set, replaces the clock.
	Time time.Time
	// Received is when the event was read, if that was before now.
	Received time.Time
}

// WaitRoom blocks while too much awaits its sync, or while writing fails.
// Call it before Append, which never blocks.
func (l *Log) WaitRoom(ctx context.Context) error {
	return l.changed.Until(ctx, func() bool {
		l.mu.RLock()
		defer l.mu.RUnlock()
		return l.pendingBytes < maxPending && l.failure == nil
	})
}

// Append numbers an event and queues it for the next sync.
func (l *Log) Append(d Draft) Mark {
	f := d.Frame
	e := &Entry{
		Seq: d.Seq, Span: int64(max(len(f.Ops), 1)), Kind: f.Kind, Unproved: d.Unproved,
		DID: f.DID, ShardKey: shard.KeyOf(f.DID), Collections: f.Collections(),
	}
	now := time.Now()
	if d.Time.IsZero() {
		d.Time = now
	}
	if e.received = d.Received; e.received.IsZero() {
		e.received = now
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if e.Seq == 0 {
		e.Seq = l.assigned.Seq + 1
	}
	e.TimeUS = max(d.Time.UnixMicro(), l.assigned.TimeUS+1)
	e.afterHole, l.hole = l.hole, false
	e.encode(f, d.Journal)
	l.assigned = e.Mark()
	if len(l.pending) == 0 {
		l.work.Ring()
	}
	l.pending = append(l.pending, e)
	l.pendingBytes += len(e.record)
	return l.assigned
}

// NoteHole says that the seqs which the next Append skips, if it skips any,
// stand for events that are lost. It is stored with that entry.
func (l *Log) NoteHole() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hole = true
}

// WaitDurable blocks until the log is synced up to seq, or writing fails.
func (l *Log) WaitDurable(ctx context.Context, seq int64) error {
	var failure error
	err := l.changed.Until(ctx, func() bool {
		l.mu.RLock()
		defer l.mu.RUnlock()
		if l.head.Seq >= min(seq, l.assigned.Seq) {
			return true
		}
		failure = l.failure
		return failure != nil
	})
	if err != nil {
		return err
	}
	return failure
}

// WaitHead blocks until the head reaches seq.
func (l *Log) WaitHead(ctx context.Context, seq int64) error {
	return l.changed.Until(ctx, func() bool { return l.Head().Seq >= seq })
}

// Assigned returns the position after the last Append, synced or not.
func (l *Log) Assigned() Mark {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.assigned
}

// Head returns the position after the last synced entry.
func (l *Log) Head() Mark {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.head
}

// Oldest returns the first seq that is retained, or one past the head if none is.
func (l *Log) Oldest() int64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, s := range l.segments {
		if s.first.Seq != 0 {
			return s.first.Seq
		}
	}
	return l.head.Seq + 1
}

// Window returns the last microsecond whose events are no longer retained,
// which is 0 if none has gone, and the time of the first event that is or will be.
func (l *Log) Window() (pruned, oldest int64) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	pruned = l.segments[0].after.TimeUS
	for _, s := range l.segments {
		if s.first.Seq != 0 {
			return pruned, s.first.TimeUS
		}
	}
	return pruned, l.head.TimeUS + 1
}

// Size returns the bytes on disk.
func (l *Log) Size() (size int64) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, s := range l.segments {
		size += s.size.Load()
	}
	return size
}

// Err returns why writing fails at present, or nil.
func (l *Log) Err() error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.failure
}

func (l *Log) active() *segment {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.segments[len(l.segments)-1]
}
