package eventlog

import (
	"io"
	"os"
	"runtime"
	"time"
)

// A replay from the oldest event starts in the segment that goes next, however
// fast it is. So the segment that was pruned last lingers, as an open file, for
// as long as somebody goes on reading it. No other pruned segment takes room.
const lingerFor = time.Minute

// open returns the segment's content for one read.
func (s *segment) open() (content io.ReaderAt, done func(), err error) {
	s.readAt.Store(time.Now().UnixMicro())
	f, err := os.Open(s.path)
	if err == nil {
		return f, func() { _ = f.Close() }, nil // read only
	}
	if f := s.lingering.Load(); f != nil {
		return f, func() {}, nil
	}
	return nil, nil, err
}

func (s *segment) beingRead(now time.Time) bool {
	return now.Sub(time.UnixMicro(s.readAt.Load())) < lingerFor
}

// linger lets s take the place of the segment that lingers. The caller holds fileMu.
func (l *Log) linger(s *segment) {
	l.release()
	if !s.beingRead(time.Now()) || runtime.GOOS == "windows" { // which removes no open file
		return
	}
	if f, err := os.Open(s.path); err == nil {
		s.lingering.Store(f)
		l.lingering = s
	}
}

// release lets go of the segment that lingers. The caller holds fileMu.
func (l *Log) release() {
	if l.lingering != nil {
		_ = l.lingering.lingering.Swap(nil).Close() // read only
		l.lingering = nil
	}
}
