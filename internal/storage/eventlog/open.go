package eventlog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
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
	l.tasks = task.NewGroup(context.Background(), logger)
	l.tasks.Keep(l.writeLoop)
	l.tasks.Keep(l.packLoop)
	return l, nil
}

func (l *Log) load(known *Mark) error {
	newest, err := l.loadSegments()
	if err != nil {
		return err
	}
	var cut []byte
	lost := newest > 0
	if len(l.segments) > 0 {
		// A segment is packed only once another follows it.
		lost = l.active().number != newest || l.active().packed
		if cut, err = l.resumeActive(); err != nil {
			return err
		}
	}
	// A copy of another's log asks again for what it lacks, so it has no hole yet.
	resume, owed := l.head, l.head.Seq
	switch {
	case known == nil:
	case lost || known.Seq > l.head.Seq || len(l.segments) == 0 && known.TimeUS > 0:
		// Every entry uses up a microsecond, so the time since the last known
		// position bounds how many can have followed it.
		if known.Seq >= resume.Seq {
			resume = Mark{Seq: known.Seq, TimeUS: max(known.TimeUS, resume.TimeUS)}
		}
		now := max(time.Now().UnixMicro(), resume.TimeUS)
		resume = Mark{Seq: resume.Seq + now + time.Second.Microseconds() - resume.TimeUS, TimeUS: now}
		owed = resume.Seq
		l.logger.Warn("the end of the event log is missing; skipping ahead so that no seq is reused", zap.Int64("seq", resume.Seq))
	case len(cut) > 0:
		// A torn write was never served, but damage can look the same.
		if resume.Seq += int64(len(cut))/minRecord + 1; !isTorn(cut, len(l.active().marker)) {
			owed, resume.TimeUS = resume.Seq, max(time.Now().UnixMicro(), resume.TimeUS)
		}
	}
	if l.file != nil && !lost && resume == l.head && len(l.active().marker) > 0 {
		return nil
	}
	l.head = resume
	return l.startSegment(newest+1, resume, owed)
}

// isTorn reports whether what follows the last sound record is an unfinished
// write: the start of a record, or room that was never filled. That loses
// nothing, since no saved cursor passes an entry that was not synced.
func isTorn(rest []byte, markerLen int) bool {
	if len(rest) < markerLen+recordHeader || len(bytes.TrimLeft(rest, "\x00")) == 0 {
		return true
	}
	size, ok := recordSize(rest[markerLen:])
	return ok && markerLen+size > len(rest)
}

// loadSegments returns the highest file number, sound or not.
func (l *Log) loadSegments() (newest int64, err error) {
	if err := errors.Join(os.MkdirAll(l.dir, 0o700), remove(filepath.Join(l.dir, packTemp))); err != nil {
		return 0, err
	}
	files, err := os.ReadDir(l.dir)
	if err != nil {
		return 0, err
	}
	for _, file := range files {
		suffix := filepath.Ext(file.Name())
		number, err := strconv.ParseInt(strings.TrimSuffix(file.Name(), suffix), 10, 64)
		if err != nil || suffix != plainSuffix && suffix != packedSuffix {
			continue
		}
		newest = number
		if err := l.addSegment(number, suffix); err != nil {
			return 0, err
		}
	}
	return newest, nil
}

func (l *Log) addSegment(number int64, suffix string) error {
	path := segmentPath(l.dir, number, suffix)
	// The plain file sorts first. If a crash has left both, it is packed again.
	if len(l.segments) > 0 && l.active().number == number {
		return remove(path)
	}
	s, err := loadSegment(l.dir, number, suffix)
	if errors.Is(err, errBadHeader) {
		l.logger.Error("setting aside a log segment with a damaged header", zap.String("file", path+".damaged"))
		return os.Rename(path, path+".damaged")
	}
	if err != nil {
		return err
	}
	if len(l.segments) > 0 && s.after.Seq < l.active().after.Seq {
		return fmt.Errorf("%s goes back in the sequence", path)
	}
	l.segments = append(l.segments, s)
	return nil
}

// resumeActive finds the head, and opens the last segment for writing. It
// returns what it cut from its end, in which there is no sound entry.
func (l *Log) resumeActive() (cut []byte, err error) {
	s := l.active()
	var end int64
	if l.head, end, err = s.survey(); err != nil || s.packed {
		return nil, err
	}
	if s.first.Seq != 0 {
		l.activeSince = time.UnixMicro(s.first.TimeUS)
	}
	if l.file, err = os.OpenFile(s.path, os.O_RDWR, 0); err != nil {
		return nil, err
	}
	if n := s.size.Swap(end) - end; n > 0 {
		l.logger.Warn("repaired a torn end of the event log", zap.String("file", s.path), zap.Int64("bytes", n))
		if cut, err = readAt(l.file, nil, end, int(n)); err == nil {
			err = l.file.Truncate(end)
		}
	}
	// A killed process may have written entries without syncing them.
	return cut, errors.Join(err, l.file.Sync())
}

// Close syncs what is pending, if it can, and closes the log.
func (l *Log) Close() error {
	l.tasks.Stop()
	l.fileMu.Lock()
	defer l.fileMu.Unlock()
	l.release()
	return errors.Join(l.flush(), l.file.Close())
}
