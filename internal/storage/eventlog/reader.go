package eventlog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sort"

	"go.uber.org/zap"
)

var (
	// ErrGap means that the reader's next entries were pruned, or lie in a hole.
	// The reader has moved past them, and may go on.
	ErrGap = errors.New("events are no longer in the log")
	// ErrPruned is the ErrGap of a reader who is behind the window.
	ErrPruned = fmt.Errorf("%w: they have left its window", ErrGap)
	// ErrReset means that the log now holds another sequence.
	ErrReset = errors.New("the log started a new sequence")
)

// atOnce is the channel of a reader who need not wait.
var atOnce = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

// Reader pulls entries in order. It is not safe for concurrent use.
type Reader struct {
	log   *Log
	epoch int
	next  int64
	limit int
	want  func(*Entry) bool

	// disk is set while the entries come from a file.
	disk *segmentCursor
	// ahead is the end of fetched that has yet to be looked at.
	fetched, ahead []*Entry
	batch          []*Entry
	unpacker       unpacker
}

// Read returns a reader of the entries from seq on, in batches of about
// batchBytes. With a seq of 0 it starts at whatever is oldest.
func (l *Log) Read(seq int64, batchBytes int) *Reader {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return &Reader{log: l, epoch: l.epoch, next: seq, limit: batchBytes}
}

// Only leaves out the entries that want refuses, without decompressing them.
// want may look at neither Frame nor Journal.
func (r *Reader) Only(want func(*Entry) bool) { r.want = want }

// Position returns the last seq that was returned or passed over.
func (r *Reader) Position() int64 { return max(r.next-1, 0) }

// OnDisk reports whether the reader was last found behind what is in memory.
func (r *Reader) OnDisk() bool { return r.disk != nil }

// Rewind moves the reader to whatever is oldest.
func (r *Reader) Rewind() { r.moveTo(0) }

// Close releases the reader's buffers.
func (r *Reader) Close() { r.moveTo(r.next) }

func (r *Reader) moveTo(seq int64) {
	r.next, r.disk, r.ahead, r.unpacker = seq, nil, nil, unpacker{}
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
// head it returns none, and a channel that closes when there may be more. If
// Only has left out a whole batch, that channel is closed already.
func (r *Reader) Poll() (entries []*Entry, more <-chan struct{}, err error) {
	more = r.log.changed.Next()
	clear(r.batch)
	for r.batch = r.batch[:0]; len(r.batch) == 0; {
		if len(r.ahead) == 0 {
			if atHead, err := r.fetch(); atHead || err != nil {
				return nil, more, err
			}
		}
		err := r.choose()
		if err == nil && len(r.batch) > 0 && r.disk != nil && r.disk.packed {
			err = r.unpack()
		}
		if err != nil {
			return nil, nil, err
		}
		if r.want != nil && len(r.batch) == 0 {
			return nil, atOnce, nil
		}
	}
	return r.batch, more, nil
}

// choose moves wanted entries into the batch, which never spans a hole.
func (r *Reader) choose() error {
	for size := 0; len(r.ahead) > 0 && size < r.limit; r.ahead = r.ahead[1:] {
		e := r.ahead[0]
		if e.Seq < r.next {
			continue
		}
		if e.afterHole && e.Seq > r.next {
			if len(r.batch) > 0 {
				break
			}
			r.next = e.Seq
			return ErrGap
		}
		if r.next = e.Seq + 1; r.want != nil && !r.want(e) {
			continue
		}
		r.batch = append(r.batch, e)
		if size += len(e.record); r.disk != nil && r.disk.packed {
			size += locate(e).plainSize
		}
	}
	return nil
}

// unpack gives the batch its frames, and cuts it short where that fails.
func (r *Reader) unpack() error {
	c := r.disk
	n, err := r.unpacker.load(c.segment, r.batch)
	if err == nil {
		return nil
	}
	failed := r.batch[n]
	r.batch, r.next, r.disk, r.ahead = r.batch[:n], failed.Seq, nil, nil
	switch {
	case n > 0:
		return nil // the next call meets it again
	case errors.Is(err, errDamaged):
		r.log.reportDamage(c.segment, locate(failed).offset)
		r.next++
		return ErrGap
	}
	return r.vanished(c.segment, err)
}

// fetch makes progress, but may leave nothing ahead.
func (r *Reader) fetch() (atHead bool, err error) {
	clear(r.fetched)
	r.fetched = r.fetched[:0]
	inMemory, err := r.readTail()
	switch {
	case err != nil:
	case inMemory:
		r.Close()
	default:
		err = r.readDisk()
	}
	r.ahead = r.fetched
	return inMemory && len(r.fetched) == 0, err
}

// readTail fetches entries if the reader's position is in memory.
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
		r.fetched = append(r.fetched, l.tail[i])
		size += len(l.tail[i].record)
	}
	return true, nil
}

func (r *Reader) readDisk() (err error) {
	if r.disk == nil {
		return r.seek()
	}
	c := r.disk
	if r.fetched, err = c.read(r.fetched, r.limit); err != nil {
		r.fetched = r.fetched[:0]
		return r.vanished(c.segment, err)
	}
	if c.damageAt > 0 {
		r.log.reportDamage(c.segment, c.damageAt)
	}
	if len(r.fetched) > 0 {
		return nil
	}
	return r.leave(c)
}

func (r *Reader) seek() (err error) {
	l := r.log
	l.mu.RLock()
	i := sort.Search(len(l.segments), func(i int) bool { return l.segments[i].after.Seq >= r.next })
	s := l.segments[max(i-1, 0)]
	first, epoch := s.first, l.epoch
	l.mu.RUnlock()
	switch {
	case epoch != r.epoch:
		return ErrReset
	case i == 0 && (s.owed == 0 || r.next <= s.owed):
		r.next = s.after.Seq + 1
		return ErrPruned
	case i == 0 || r.next <= first.Seq:
		r.next = max(r.next, s.after.Seq+1)
		r.disk = s.cursorAt(s.recordsAt)
		return nil
	}
	if r.disk, err = s.cursorBefore(func(m Mark) bool { return m.Seq > r.next }); err != nil {
		return r.vanished(s, err)
	}
	return nil
}

// vanished handles a failure to read s. A segment that was pruned or packed
// meanwhile is looked for again, and one that somebody else removed is a hole.
func (r *Reader) vanished(s *segment, err error) error {
	r.Close()
	if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrClosed) {
		return err
	}
	if !r.log.holds(s) {
		return nil
	}
	return r.leave(&segmentCursor{segment: s, offset: s.size.Load(), damaged: true})
}

// leave moves on from a segment in which nothing more can be read.
func (r *Reader) leave(c *segmentCursor) error {
	l := r.log
	l.mu.RLock()
	defer l.mu.RUnlock()
	if c.offset < c.size.Load() {
		return nil // it grew meanwhile
	}
	r.disk = nil
	i := sort.Search(len(l.segments), func(i int) bool { return l.segments[i].number > c.number })
	if i == 0 {
		return nil // it was pruned meanwhile, which seek judges
	}
	// The writer's segment ends short of what is in memory only if it has lost something.
	after, lost := l.tailAfter, true
	if i < len(l.segments) {
		next := l.segments[i]
		after, lost = next.after.Seq, c.damaged || r.next <= next.owed || next.number != c.number+1
	}
	if r.next > after {
		return nil
	}
	if r.next = after + 1; lost {
		return ErrGap
	}
	return nil
}

func (l *Log) holds(s *segment) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return slices.Contains(l.segments, s)
}

func (l *Log) reportDamage(s *segment, offset int64) {
	if !s.damageLogged.Swap(true) {
		l.logger.Error("skipping a damaged part of the event log", zap.String("file", s.path), zap.Int64("offset", offset))
	}
}
