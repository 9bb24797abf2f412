package eventlog

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"
)

const (
	minSegment = 16 << 10
	maxSegment = 64 << 20
	// The window is cut into at least this many segments, since they go whole.
	segmentsPerWindow = 16
)

// Retention bounds the log. A zero field sets no bound.
type Retention struct {
	Age   time.Duration
	Bytes int64
}

func (r Retention) segmentSize() int64 {
	if r.Bytes == 0 {
		return maxSegment
	}
	return min(max(r.Bytes/segmentsPerWindow, minSegment), maxSegment)
}

// SetRetention changes the bounds that Prune applies.
func (l *Log) SetRetention(r Retention) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.retention = r
}

// Prune removes the oldest segments that are beyond the bounds, but no entry
// above the seq keepAfter. It reports whether that held any back.
func (l *Log) Prune(now time.Time, keepAfter int64) (heldBack bool, err error) {
	l.fileMu.Lock()
	defer l.fileMu.Unlock()
	l.mu.RLock()
	bounds := l.retention
	l.mu.RUnlock()
	defer func() {
		if l.lingering != nil && (!l.lingering.beingRead(now) || l.Err() != nil) {
			l.release()
		}
	}()

	if bounds.Age > 0 && !l.active().empty() && now.Sub(l.activeSince) > bounds.Age/segmentsPerWindow {
		err = l.roll() // on a full disk, go on to make room
	}
	for size := l.Size(); len(l.segments) > 1; {
		oldest, last := l.segments[0], l.segments[1].after
		expired := bounds.Age > 0 && now.Sub(time.UnixMicro(last.TimeUS)) > bounds.Age
		if !expired && (bounds.Bytes == 0 || size <= bounds.Bytes) {
			break
		}
		if last.Seq > keepAfter {
			return true, err
		}
		if err := l.removeOldest(); err != nil {
			return false, err
		}
		size -= oldest.size.Load()
	}
	return false, err
}

// removeOldest deletes the first of several segments. The caller holds fileMu,
// which every change to the list of segments does.
func (l *Log) removeOldest() error {
	// It leaves the list first, so that a reader who misses the file knows why.
	l.mu.Lock()
	oldest := l.segments[0]
	l.segments = l.segments[1:]
	for len(l.tail) > 0 && l.tail[0].Seq <= l.segments[0].after.Seq {
		l.evict()
	}
	l.mu.Unlock()
	l.linger(oldest)
	if err := remove(oldest.path); err != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.segments = slices.Insert(l.segments, 0, oldest)
		return fmt.Errorf("pruning the event log: %w", err)
	}
	return nil
}

// remove deletes a file, if it is there.
func remove(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Reset empties the log for a new sequence that continues after seq, and ends its
// readers with ErrReset. Time goes on rising. The caller must not append meanwhile.
func (l *Log) Reset(seq int64) error {
	l.packMu.Lock()
	defer l.packMu.Unlock()
	l.fileMu.Lock()
	defer l.fileMu.Unlock()
	if err := errors.Join(l.flush(), l.roll()); err != nil {
		return err
	}
	// Old entries go first, so that a crash leaves a short old window and
	// never a mix. Then the one empty segment is replaced in place.
	for len(l.segments) > 1 {
		if err := l.removeOldest(); err != nil {
			return err
		}
	}
	start := Mark{Seq: seq, TimeUS: l.Head().TimeUS}
	if err := l.startSegment(l.active().number, start, seq); err != nil {
		return err
	}
	defer l.changed.Broadcast()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.segments = l.segments[1:]
	l.head, l.assigned, l.tailAfter, l.hole = start, start, seq, false
	l.epoch++
	return nil
}
