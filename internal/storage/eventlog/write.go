package eventlog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	// A sync waits for the rest of a burst, and keeps its distance from the last
	// one, so that it and one write to each consumer serve many events.
	gather       = 5 * time.Millisecond
	syncInterval = 14 * time.Millisecond
	retryPause   = 500 * time.Millisecond
)

func (l *Log) writeLoop(ctx context.Context) {
	for next := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-l.work:
		}
		task.Sleep(ctx, max(time.Until(next), gather))
		if next = time.Now().Add(syncInterval); l.lockedFlush() != nil {
			next = time.Now().Add(retryPause)
			l.work.Ring()
		}
	}
}

func (l *Log) lockedFlush() error {
	l.fileMu.Lock()
	defer l.fileMu.Unlock()
	return l.flush()
}

// flush makes the entries that are pending durable and visible. What it cannot
// write stays pending. The caller holds fileMu.
func (l *Log) flush() error {
	l.mu.RLock()
	batch, limit := slices.Clone(l.pending), l.retention.segmentSize()
	l.mu.RUnlock()

	for len(batch) > 0 {
		n, err := l.write(batch, limit)
		if err != nil {
			err = fmt.Errorf("writing the event log: %w", err)
		}
		l.publish(batch[:n], err)
		now := time.Now()
		for _, e := range batch[:n] {
			l.Latency.Observe(now.Sub(e.received))
		}
		if err != nil {
			return err
		}
		batch = batch[n:]
	}
	return nil
}

// write syncs as many entries as fit one segment, and returns their number.
func (l *Log) write(batch []*Entry, limit int64) (n int, err error) {
	s := l.active()
	if s.size.Load() >= limit {
		if err := l.roll(); err != nil {
			return 0, err
		}
		s = l.active()
	}
	start := s.size.Load()
	l.buf = l.buf[:0]
	for ; n < len(batch) && start+int64(len(l.buf)) < limit; n++ {
		l.buf = append(append(l.buf, s.marker...), batch[n].record...)
	}
	if _, err = l.file.WriteAt(l.buf, start); err == nil {
		err = l.file.Sync()
	}
	if err != nil {
		// After a failed sync the file's content is unknown, so the retry writes it all again.
		return 0, errors.Join(err, l.file.Truncate(start))
	}
	if start == segmentHeader {
		l.activeSince = time.Now()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range batch[:n] {
		s.post(e, start)
		start += int64(markerSize + len(e.record))
	}
	return n, nil
}

// publish moves synced entries from pending to the tail, and records the outcome.
func (l *Log) publish(synced []*Entry, failure error) {
	defer l.changed.Broadcast()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failure = failure
	s := l.segments[len(l.segments)-1]
	for _, e := range synced {
		if s.first.Seq == 0 {
			s.first = e.start()
		}
		s.size.Add(int64(markerSize + len(e.record)))
		l.pendingBytes -= len(e.record)
		l.tailBytes += len(e.record)
		l.head = e.Mark()
	}
	l.tail = append(l.tail, synced...)
	l.pending = slices.Delete(l.pending, 0, len(synced))
	if len(l.pending) > 0 {
		l.work.Ring()
	}
	for l.tailBytes > maxTail {
		l.evict()
	}
}

// evict drops the oldest entry from memory. The caller holds mu.
func (l *Log) evict() {
	l.tailBytes -= len(l.tail[0].record)
	l.tailAfter = l.tail[0].Seq
	l.tail[0] = nil
	l.tail = l.tail[1:]
}

// roll starts the next segment. The caller holds fileMu.
func (l *Log) roll() error {
	head := l.Head()
	return l.startSegment(l.active().number+1, head, head.Seq)
}

func (l *Log) startSegment(number int64, after Mark, owed int64) error {
	s, file, err := createSegment(l.dir, number, after, owed)
	if err != nil {
		return err
	}
	if l.file != nil {
		_ = l.file.Close() // all that counts in it is synced
	}
	l.file = file
	l.mu.Lock()
	defer l.mu.Unlock()
	l.segments = append(l.segments, s)
	return nil
}
