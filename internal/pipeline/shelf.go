package pipeline

import (
	"fmt"
	"os"
	"slices"
	"sync"
)

const (
	// Frames go to the shelf while more than shelveAbove accounts wait, as on a first day or in an outage.
	shelveAbove = 1000
	// shelfSlot holds nearly every frame. Larger ones stay in memory.
	shelfSlot = 16 << 10
)

// shelf keeps the frames of waiting events in a temporary file, since the
// garbage collector doubles what they take of the heap. They still count against
// their source's memory, which thus bounds the file. A crash loses nothing, as no cursor has passed them.
type shelf struct {
	dir string

	mu    sync.Mutex
	file  *os.File
	slots int64
	free  []int64
}

// shelved is where a frame lies. The zero value is nowhere.
type shelved struct {
	slot int64
	size int
}

// put returns nowhere if the frame cannot be written, and must stay in memory.
func (s *shelf) put(raw []byte) shelved {
	if len(raw) > shelfSlot {
		return shelved{}
	}
	file, slot := s.claim()
	if file == nil {
		return shelved{}
	}
	at := shelved{slot, len(raw)}
	if _, err := file.WriteAt(raw, slot*shelfSlot); err != nil {
		s.release(at)
		return shelved{}
	}
	return at
}

func (s *shelf) claim() (file *os.File, slot int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file == nil {
		if s.file, _ = os.CreateTemp(s.dir, "waiting-*"); s.file == nil { // health reports a failing disk
			return nil, 0
		}
	}
	if n := len(s.free); n > 0 {
		slot, s.free = s.free[n-1], s.free[:n-1]
		return s.file, slot
	}
	s.slots++
	return s.file, s.slots - 1
}

// get reads a frame into buf, or into a larger buffer.
func (s *shelf) get(at shelved, buf []byte) ([]byte, error) {
	s.mu.Lock()
	file := s.file
	s.mu.Unlock()
	buf = slices.Grow(buf[:0], at.size)[:at.size]
	if _, err := file.ReadAt(buf, at.slot*shelfSlot); err != nil {
		return nil, fmt.Errorf("reading a waiting frame: %w", err)
	}
	return buf, nil
}

// release gives the disk back once nothing is left.
func (s *shelf) release(at shelved) {
	if at.size == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.free = append(s.free, at.slot); int64(len(s.free)) == s.slots {
		s.remove()
	}
}

// remove needs mu.
func (s *shelf) remove() {
	if s.file != nil {
		_, _ = s.file.Close(), os.Remove(s.file.Name()) // the next start empties the directory
	}
	s.file, s.slots, s.free = nil, 0, nil
}

// pooledFrame holds nearly every frame.
const pooledFrame = 8 << 10

var frames = sync.Pool{New: func() any { return new([pooledFrame]byte) }}

func newFrame() []byte { return frames.Get().(*[pooledFrame]byte)[:0] }

// dropFrame takes the frame's bytes from an event.
func (ev *event) dropFrame() {
	if cap(ev.Raw) == pooledFrame {
		frames.Put((*[pooledFrame]byte)(ev.Raw[:pooledFrame]))
	}
	ev.SetRaw(nil)
}

// shelve moves the frame of an event that is about to wait out of memory, if many do.
func (p *Pipeline) shelve(ev *event) {
	if ev.shelved.size == 0 && p.lanes.held.Load() > shelveAbove {
		ev.shelved = p.shelf.put(ev.Raw)
	}
	if ev.shelved.size > 0 {
		ev.dropFrame()
	}
}

func (p *Pipeline) unshelve(ev *event) error {
	if ev.Raw != nil {
		return nil
	}
	raw, err := p.shelf.get(ev.shelved, newFrame())
	ev.SetRaw(raw)
	return err
}
