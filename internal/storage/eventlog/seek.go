package eventlog

import (
	"slices"
	"sort"
)

const signpostEvery = 256 << 10

// signpost is a place to start reading.
type signpost struct {
	Mark
	offset int64
}

// post notes where an entry starts, if the last signpost is far enough back.
// The caller holds s.mu.
func (s *segment) post(e *Entry, offset int64) {
	if n := len(s.signposts); n == 0 || offset-s.signposts[n-1].offset >= signpostEvery {
		s.signposts = append(s.signposts, signpost{e.start(), offset})
	}
}

// survey reads all the segment's records to place its signposts. It returns the
// mark and the offset after the last sound entry. The caller holds s.mu.
func (s *segment) survey() (last Mark, end int64, err error) {
	last, end, s.signposts = s.after, s.recordsAt, nil
	for e, err := range s.cursorAt(s.recordsAt).all() {
		if err != nil {
			return last, end, err
		}
		s.post(e, e.offset)
		last, end = e.Mark(), e.offset+int64(len(s.marker)+len(e.record))
	}
	s.surveyed = true
	return last, end, nil
}

// cursorBefore starts at the last signpost that is not beyond the target. The
// writer's segment is always surveyed, so the writer never waits for a survey.
func (s *segment) cursorBefore(beyond func(Mark) bool) (*segmentCursor, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.surveyed {
		if _, _, err := s.survey(); err != nil {
			return nil, err
		}
	}
	for _, p := range slices.Backward(s.signposts) {
		if !beyond(p.Mark) {
			return s.cursorAt(p.offset), nil
		}
	}
	return s.cursorAt(s.recordsAt), nil
}

// SeqBefore returns a seq to read from that misses no entry at or after timeUS,
// and crosses no hole that lies wholly before it. It is 0 before the window.
func (l *Log) SeqBefore(timeUS int64) int64 {
	l.mu.RLock()
	i := sort.Search(len(l.segments), func(i int) bool { return l.segments[i].after.TimeUS >= timeUS })
	s := l.segments[max(i-1, 0)]
	l.mu.RUnlock()
	if i == 0 {
		return 0
	}
	// After a failure an earlier seq is still right, and the reader meets the cause.
	seq := s.after.Seq + 1
	c, err := s.cursorBefore(func(m Mark) bool { return m.TimeUS > timeUS })
	if err != nil {
		return seq
	}
	for e, err := range c.all() {
		if err != nil || e.TimeUS > timeUS {
			break
		}
		if e.Mark().TimeUS >= timeUS {
			return e.Seq
		}
		seq = e.Seq + 1
	}
	return seq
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
