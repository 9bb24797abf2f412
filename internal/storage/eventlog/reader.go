package eventlog

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"sort"

	"go.uber.org/zap"
)

var (
	// ErrGap means that the reader's next entries were pruned or are damaged.
	// The reader has moved past them, and may go on.
	ErrGap = errors.New("events are no longer in the log")
	// ErrReset means that the log now holds another sequence.
	ErrReset = errors.New("the log started a new sequence")
)

// Reader pulls entries in order. It is not safe for concurrent use.
type Reader struct {
	log   *Log
	epoch int
	next  int64
	limit int
	disk  *segmentCursor
	batch []*Entry
}

// Read returns a reader of the entries from seq on, in batches of about
// batchBytes. With a seq of 0 it starts at whatever is oldest.
func (l *Log) Read(seq int64, batchBytes int) *Reader {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return &Reader{log: l, epoch: l.epoch, next: seq, limit: batchBytes}
}

// SeqBefore returns a seq to read from that misses no entry at or after timeUS.
func (l *Log) SeqBefore(timeUS int64) int64 {
	l.mu.RLock()
	i := sort.Search(len(l.segments), func(i int) bool { return l.segments[i].after.TimeUS >= timeUS })
	s := l.segments[max(i-1, 0)]
	l.mu.RUnlock()
	post, err := s.lastSignpost(func(m Mark) bool { return m.TimeUS > timeUS })
	if err != nil || i == 0 {
		return 0
	}
	return post.Seq
}

// Frame returns a copy of the frame with the given seq, or nil if it is not retained.
func (l *Log) Frame(seq int64) []byte {
	r := l.Read(seq, 64<<10)
	defer r.Close()
	if entries, _, _ := r.Poll(); len(entries) > 0 && entries[0].Seq == seq {
		return slices.Clone(entries[0].Frame)
	}
	return nil
}

// Rewind moves the reader to whatever is oldest.
func (r *Reader) Rewind() {
	r.Close()
	r.next = 0
}

// Close releases the reader's file.
func (r *Reader) Close() {
	if r.disk != nil {
		r.disk.close()
		r.disk = nil
	}
}

// Next is Poll that waits for entries.
func (r *Reader) Next(ctx context.Context) ([]*Entry, error) {
	for ctx.Err() == nil {
		entries, more, err := r.Poll()
		if len(entries) > 0 || err != nil {
			return entries, err
		}
		select {
		case <-more:
		case <-ctx.Done():
		}
	}
	return nil, ctx.Err()
}

// Poll returns the next entries, which are valid until the next call. At the
// head it returns none, and a channel that closes when there may be more.
func (r *Reader) Poll() (entries []*Entry, more <-chan struct{}, err error) {
	more = r.log.changed.Next()
	clear(r.batch)
	r.batch = r.batch[:0]
	for len(r.batch) == 0 {
		inMemory, err := r.readTail()
		if err != nil {
			return nil, nil, err
		}
		if inMemory {
			r.Close()
			break
		}
		if err := r.readDisk(); err != nil {
			return nil, nil, err
		}
	}
	if n := len(r.batch); n > 0 {
		r.next = r.batch[n-1].Seq + 1
	}
	return r.batch, more, nil
}

// readTail fills the batch if the reader's position is in memory.
func (r *Reader) readTail() (inMemory bool, err error) {
	l := r.log
	l.mu.RLock()
	defer l.mu.RUnlock()
	if r.epoch != l.epoch {
		return false, ErrReset
	}
	if r.next == 0 {
		r.next = l.segments[0].after.Seq + 1
	}
	if r.next <= l.tailAfter {
		return false, nil
	}
	i, _ := slices.BinarySearchFunc(l.tail, r.next, func(e *Entry, seq int64) int { return cmp.Compare(e.Seq, seq) })
	for size := 0; i < len(l.tail) && size < r.limit; i++ {
		r.batch = append(r.batch, l.tail[i])
		size += len(l.tail[i].record)
	}
	return true, nil
}

// readDisk makes progress in the segment files, but may leave the batch empty.
// A reader may finish a segment that is pruned under it.
func (r *Reader) readDisk() (err error) {
	if r.disk == nil {
		if err := r.seek(); err != nil {
			return err
		}
	}
	r.batch, err = r.disk.read(r.batch, r.limit)
	if len(r.batch) > 0 {
		r.batch = slices.DeleteFunc(r.batch, func(e *Entry) bool { return e.Seq < r.next })
		return nil
	}
	if err != nil && !errors.Is(err, errDamaged) {
		return err
	}
	return r.leaveSegment(err != nil)
}

func (r *Reader) seek() error {
	l := r.log
	l.mu.RLock()
	i := sort.Search(len(l.segments), func(i int) bool { return l.segments[i].after.Seq >= r.next })
	s := l.segments[max(i-1, 0)]
	first := s.first
	l.mu.RUnlock()
	if i == 0 {
		r.next = s.after.Seq + 1
		return ErrGap
	}
	var err error
	post := signpost{offset: segmentHeader}
	if r.next > first {
		post, err = s.lastSignpost(func(m Mark) bool { return m.Seq > r.next })
	}
	if err == nil {
		r.disk, err = s.open(post.offset)
	}
	if errors.Is(err, fs.ErrNotExist) {
		r.next, _ = l.following(s)
		return ErrGap
	}
	return err
}

// leaveSegment moves on from a segment in which nothing more can be read.
func (r *Reader) leaveSegment(damaged bool) error {
	next, adjacent := r.log.following(r.disk.segment)
	if !damaged && r.disk.offset < r.disk.size.Load() {
		return nil // it grew meanwhile
	}
	if damaged {
		r.log.logger.Error("skipping a damaged part of the event log", zap.String("file", r.disk.path), zap.Int64("offset", r.disk.offset))
	}
	r.Close()
	r.next = max(r.next, next)
	if damaged || !adjacent {
		return ErrGap
	}
	return nil
}

// following returns the first seq that can be read after s, and whether no
// segment is missing in between.
func (l *Log) following(s *segment) (seq int64, adjacent bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, next := range l.segments {
		if next.number > s.number {
			return next.after.Seq + 1, next.number == s.number+1
		}
	}
	return l.tailAfter + 1, true
}
