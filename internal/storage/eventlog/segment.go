package eventlog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
)

// A segment file starts with the magic, the format version, the mark before
// its first entry, and the CRC-32C of those. Records follow.
const (
	magic         = "HYDRLOG\n"
	formatVersion = 1
	segmentHeader = 8 + 4 + 16 + 4

	segmentSuffix = ".log"
	signpostEvery = 256 << 10
)

var errBadHeader = errors.New("segment header is damaged")

type segment struct {
	path   string
	number int64
	// after is the log's position before this segment. It keeps the sequence
	// even when retention has removed every entry.
	after Mark
	// first is the seq of the first entry, or 0. Log.mu guards it.
	first int64
	// size counts the durable bytes.
	size atomic.Int64

	mu        sync.Mutex
	signposts []signpost
	surveyed  bool
}

// signpost is a place to start reading.
type signpost struct {
	Mark
	offset int64
}

func segmentPath(dir string, number int64) string {
	return filepath.Join(dir, fmt.Sprintf("%016d%s", number, segmentSuffix))
}

// createSegment makes the file appear whole or not at all, so that a damaged
// header is never the trace of a crash.
func createSegment(dir string, number int64, after Mark) (*segment, *os.File, error) {
	s := &segment{path: segmentPath(dir, number), number: number, after: after, surveyed: true}
	s.size.Store(segmentHeader)

	header := binary.BigEndian.AppendUint32([]byte(magic), formatVersion)
	header = binary.BigEndian.AppendUint64(header, uint64(after.Seq))
	header = binary.BigEndian.AppendUint64(header, uint64(after.TimeUS))
	header = binary.BigEndian.AppendUint32(header, crc32.Checksum(header, castagnoli))

	temp := filepath.Join(dir, "next.tmp")
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, nil, err
	}
	_, err = f.Write(header)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return nil, nil, err
	}
	if err := os.Rename(temp, s.path); err != nil {
		return nil, nil, err
	}
	if err := syncDir(dir); err != nil {
		return nil, nil, err
	}
	f, err = os.OpenFile(s.path, os.O_WRONLY, 0)
	return s, f, err
}

func syncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// loadSegment reads a file's header and the seq of its first entry.
func loadSegment(dir string, number int64) (*segment, error) {
	s := &segment{path: segmentPath(dir, number), number: number}
	f, err := os.Open(s.path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	s.size.Store(info.Size())

	var b [segmentHeader + minRecord]byte
	n, err := f.ReadAt(b[:], 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if string(b[:8]) != magic {
		return nil, errBadHeader
	}
	if version := binary.BigEndian.Uint32(b[8:]); version > formatVersion {
		return nil, fmt.Errorf("%s has log format version %d, but this build reads up to %d: run a newer caddy-hydrant", s.path, version, formatVersion)
	}
	if n < segmentHeader || crc32.Checksum(b[:28], castagnoli) != binary.BigEndian.Uint32(b[28:]) {
		return nil, errBadHeader
	}
	s.after = Mark{Seq: int64(binary.BigEndian.Uint64(b[12:])), TimeUS: int64(binary.BigEndian.Uint64(b[20:]))}
	first, _ := binary.Uvarint(b[segmentHeader+recordHeader:])
	s.first = int64(first)
	return s, nil
}

// post notes where an entry starts, if the last signpost is far enough back.
// The caller holds s.mu.
func (s *segment) post(e *Entry, offset int64) {
	if n := len(s.signposts); n == 0 || offset-s.signposts[n-1].offset >= signpostEvery {
		s.signposts = append(s.signposts, signpost{Mark{e.Seq, e.TimeUS}, offset})
	}
}

// survey reads the whole segment to place its signposts. It returns the mark
// and the offset after the last sound entry. The caller holds s.mu.
func (s *segment) survey() (last Mark, end int64, err error) {
	c, err := s.open(segmentHeader)
	if err != nil {
		return last, 0, err
	}
	defer c.close()
	last, end, s.signposts = s.after, segmentHeader, nil
	var entries []*Entry
	for {
		entries, err = c.read(entries[:0], 1<<20)
		if err != nil && !errors.Is(err, errDamaged) {
			return last, end, err
		}
		if len(entries) == 0 {
			s.surveyed = true
			return last, end, nil
		}
		for _, e := range entries {
			s.post(e, end)
			last, end = e.Mark(), end+int64(len(e.record))
		}
	}
}

// lastSignpost returns the last signpost that is not beyond the target.
func (s *segment) lastSignpost(beyond func(Mark) bool) (signpost, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.surveyed {
		if _, _, err := s.survey(); err != nil {
			return signpost{}, err
		}
	}
	for _, p := range slices.Backward(s.signposts) {
		if !beyond(p.Mark) {
			return p, nil
		}
	}
	return signpost{Mark{Seq: s.after.Seq + 1}, segmentHeader}, nil
}

// segmentCursor reads one segment in order.
type segmentCursor struct {
	*segment
	file   *os.File
	offset int64
	buf    []byte
}

func (s *segment) open(offset int64) (*segmentCursor, error) {
	f, err := os.Open(s.path)
	if err != nil {
		return nil, err
	}
	return &segmentCursor{segment: s, file: f, offset: offset}, nil
}

func (c *segmentCursor) close() { _ = c.file.Close() } // read only

// read appends about limit bytes of entries, which alias the cursor's buffer.
// It appends none at the durable end.
func (c *segmentCursor) read(entries []*Entry, limit int) ([]*Entry, error) {
	left := c.size.Load() - c.offset
	if left <= 0 {
		return entries, nil
	}
	data, err := c.fill(min(int64(limit), left))
	if err != nil {
		return entries, err
	}
	start := len(entries)
	for len(data) >= recordHeader {
		size, err := recordSize(data)
		if err != nil {
			break
		}
		if size > len(data) {
			if len(entries) > start || int64(size) > left {
				break
			}
			if data, err = c.fill(int64(size)); err != nil {
				return entries, err
			}
		}
		e, err := decodeEntry(data[:size])
		if err != nil {
			break
		}
		entries, data = append(entries, e), data[size:]
		c.offset += int64(size)
	}
	if len(entries) == start {
		return entries, errDamaged
	}
	return entries, nil
}

func (c *segmentCursor) fill(n int64) ([]byte, error) {
	c.buf = slices.Grow(c.buf[:0], int(n))[:n]
	_, err := c.file.ReadAt(c.buf, c.offset)
	if errors.Is(err, io.EOF) {
		err = errDamaged
	}
	return c.buf, err
}
