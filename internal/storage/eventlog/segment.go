package eventlog

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
)

// A segment file starts with the magic, the format version, the fields of its
// header, and the CRC-32C of those. Version 1 has only the first field.
const (
	magic          = "HYDRLOG\n"
	formatVersion  = 2
	markerSize     = 8
	version1Header = 8 + 4 + 16 + 4
	segmentHeader  = version1Header + 8 + 8 + markerSize

	plainSuffix  = ".log"
	packedSuffix = ".zlog"
)

var errBadHeader = errors.New("segment header is damaged")

type header struct {
	// after is the log's position before this segment. It keeps the sequence
	// even when retention has removed every entry.
	after Mark
	// owed is the highest seq that an earlier entry may have had. A reader who
	// arrives here short of it has crossed a hole. From there up to after, the
	// numbering has merely skipped.
	owed int64
	// recordsAt is the offset of the first record.
	recordsAt int64
	// marker stands before each record, and is empty in version 1. It is random
	// and is never served, so no frame can hold it: what follows it is our own.
	marker []byte
}

func newMarker() []byte {
	marker := make([]byte, markerSize)
	rand.Read(marker)
	return marker
}

func (h *header) encode() []byte {
	b := binary.BigEndian.AppendUint32([]byte(magic), formatVersion)
	for _, field := range []int64{h.after.Seq, h.after.TimeUS, h.owed, h.recordsAt} {
		b = binary.BigEndian.AppendUint64(b, uint64(field))
	}
	b = append(b, h.marker...)
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func decodeHeader(b *[segmentHeader]byte) (header, error) {
	if string(b[:8]) != magic {
		return header{}, errBadHeader
	}
	field := func(i int) int64 { return int64(binary.BigEndian.Uint64(b[12+8*i:])) }
	h, size := header{after: Mark{Seq: field(0), TimeUS: field(1)}, recordsAt: version1Header}, version1Header
	switch version := binary.BigEndian.Uint32(b[8:]); {
	case version > formatVersion:
		return h, fmt.Errorf("it has log format version %d, but this build reads up to %d: run a newer caddy-hydrant", version, formatVersion)
	case version > 1:
		size = segmentHeader
		h.owed, h.recordsAt, h.marker = field(2), field(3), b[size-4-markerSize:size-4]
	}
	if crc32.Checksum(b[:size-4], castagnoli) != binary.BigEndian.Uint32(b[size-4:]) {
		return h, errBadHeader
	}
	return h, nil
}

type segment struct {
	header
	path   string
	number int64
	// packed is set if the frames are compressed, and apart from their records.
	packed bool
	// first is the seq and the time of the first entry, or zero. Log.mu guards it.
	first Mark
	// size counts the durable bytes.
	size atomic.Int64
	// readAt is when it was last read, in Unix microseconds.
	readAt atomic.Int64
	// lingering is its file, while that is pruned but still read.
	lingering atomic.Pointer[os.File]
	// damageLogged keeps every reader from reporting the same damage.
	damageLogged atomic.Bool
	// unpackable is set once packing has shown to be of no use.
	unpackable atomic.Bool

	mu        sync.Mutex
	signposts []signpost
	surveyed  bool
}

func (s *segment) empty() bool { return s.size.Load() <= s.recordsAt }

func segmentPath(dir string, number int64, suffix string) string {
	return filepath.Join(dir, fmt.Sprintf("%016d%s", number, suffix))
}

// createSegment makes the file appear whole or not at all, so that a damaged
// header is never the trace of a crash.
func createSegment(dir string, number int64, after Mark, owed int64) (*segment, *os.File, error) {
	s := &segment{
		header: header{after: after, owed: owed, recordsAt: segmentHeader, marker: newMarker()},
		path:   segmentPath(dir, number, plainSuffix), number: number, surveyed: true,
	}
	s.size.Store(segmentHeader)

	temp := filepath.Join(dir, "next.tmp")
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, nil, err
	}
	_, err = f.Write(s.encode())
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

// loadSegment reads a file's header and its first entry.
func loadSegment(dir string, number int64, suffix string) (*segment, error) {
	s := &segment{path: segmentPath(dir, number, suffix), number: number, packed: suffix == packedSuffix}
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

	var b [segmentHeader]byte
	if _, err := f.ReadAt(b[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if s.header, err = decodeHeader(&b); err != nil {
		return nil, fmt.Errorf("%s: %w", s.path, err)
	}
	entries, err := s.cursorAt(s.recordsAt).read(nil, 1)
	if len(entries) > 0 {
		s.first = entries[0].start()
	}
	s.readAt.Store(0)
	return s, err
}
