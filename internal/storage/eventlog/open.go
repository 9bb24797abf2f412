package eventlog

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// Open opens or creates the log in dir, and repairs a torn tail.
//
// known is the last position recorded outside the log, for a log that numbers
// its own entries, and nil for one that copies another's numbers. If entries
// that consumers may have seen are gone, numbering resumes beyond them.
func Open(dir string, known *Mark, logger *zap.Logger) (*Log, error) {
	l := &Log{dir: dir, logger: logger, work: task.NewBell(), activeSince: time.Now()}
	if err := l.load(known); err != nil {
		if l.file != nil {
			err = errors.Join(err, l.file.Close())
		}
		return nil, fmt.Errorf("opening the event log: %w", err)
	}
	l.assigned, l.tailAfter = l.head, l.head.Seq
	l.writer = task.NewGroup(context.Background(), logger)
	l.writer.Keep(l.writeLoop)
	return l, nil
}

func (l *Log) load(known *Mark) error {
	newest, err := l.loadSegments()
	if err != nil {
		return err
	}
	var cut int64
	lost := newest > 0
	if len(l.segments) > 0 {
		lost = l.active().number != newest
		if cut, err = l.resumeActive(); err != nil {
			return err
		}
	}
	resume := l.head
	switch {
	case known == nil:
	case lost || known.Seq > l.head.Seq || len(l.segments) == 0 && known.TimeUS > 0:
		// Every entry uses up a microsecond, so the time since the last known
		// position bounds how many can have followed it.
		if known.Seq >= resume.Seq {
			resume = Mark{Seq: known.Seq, TimeUS: max(known.TimeUS, resume.TimeUS)}
		}
		now := max(time.Now().UnixMicro(), resume.TimeUS) + time.Second.Microseconds()
		resume.Seq += now - resume.TimeUS
		l.logger.Warn("the end of the event log is missing; skipping ahead so that no seq is reused", zap.Int64("seq", resume.Seq))
	case cut > 0:
		// A torn write was never served, but damage can look the same.
		resume.Seq += cut/minRecord + 1
	}
	if l.file != nil && !lost && resume == l.head {
		return nil
	}
	l.head = resume
	return l.startSegment(newest+1, resume)
}

// loadSegments returns the highest file number, sound or not.
func (l *Log) loadSegments() (newest int64, err error) {
	if err := os.MkdirAll(l.dir, 0o700); err != nil {
		return 0, err
	}
	files, err := os.ReadDir(l.dir)
	if err != nil {
		return 0, err
	}
	for _, file := range files {
		number, err := strconv.ParseInt(strings.TrimSuffix(file.Name(), segmentSuffix), 10, 64)
		if err != nil || !strings.HasSuffix(file.Name(), segmentSuffix) {
			continue
		}
		newest = number
		s, err := loadSegment(l.dir, number)
		if errors.Is(err, errBadHeader) {
			path := segmentPath(l.dir, number)
			l.logger.Error("setting aside a log segment with a damaged header", zap.String("file", path+".damaged"))
			if err := os.Rename(path, path+".damaged"); err != nil {
				return 0, err
			}
			continue
		}
		if err != nil {
			return 0, err
		}
		if n := len(l.segments); n > 0 && s.after.Seq < l.segments[n-1].after.Seq {
			return 0, fmt.Errorf("%s goes back in the sequence", s.path)
		}
		l.segments = append(l.segments, s)
	}
	return newest, nil
}

// resumeActive opens the last segment for writing, and returns how many bytes
// it cut from its end.
func (l *Log) resumeActive() (cut int64, err error) {
	s := l.active()
	last, end, err := s.survey()
	if err != nil {
		return 0, err
	}
	l.head = last
	if end == segmentHeader {
		s.first = 0
	} else {
		l.activeSince = time.UnixMicro(s.signposts[0].TimeUS)
	}
	if l.file, err = os.OpenFile(s.path, os.O_WRONLY, 0); err != nil {
		return 0, err
	}
	if cut = s.size.Swap(end) - end; cut > 0 {
		l.logger.Warn("repaired a torn end of the event log", zap.String("file", s.path), zap.Int64("bytes", cut))
		if err := l.file.Truncate(end); err != nil {
			return 0, err
		}
	}
	// A killed process may have written entries without syncing them.
	return cut, l.file.Sync()
}

// Close syncs what is pending, if it can, and closes the log.
func (l *Log) Close() error {
	l.writer.Stop()
	l.fileMu.Lock()
	defer l.fileMu.Unlock()
	return errors.Join(l.flush(), l.file.Close())
}
