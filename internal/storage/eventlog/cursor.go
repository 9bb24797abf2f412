package eventlog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"iter"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
)

// scanBytes is how much the log reads at once for its own purposes.
const scanBytes = 128 << 10

// segmentCursor reads one segment's records in order. It holds the file open
// only during a read, so that no reader keeps a pruned segment on the disk.
type segmentCursor struct {
	*segment
	offset int64
	buf    []byte
	// damaged is set from stepping over damage until the next sound entry.
	damaged bool
	// damageAt is the offset of the last damage that was met, or 0.
	damageAt int64
}

func (s *segment) cursorAt(offset int64) *segmentCursor {
	return &segmentCursor{segment: s, offset: offset}
}

// read appends about limit bytes of entries, which alias the cursor's buffer.
// It steps over damage, and appends none only at the durable end.
func (c *segmentCursor) read(entries []*Entry, limit int) ([]*Entry, error) {
	end := c.size.Load()
	if c.offset >= end {
		return entries, nil
	}
	f, done, err := c.open()
	if err != nil {
		return entries, err
	}
	defer done()
	for start := len(entries); err == nil && len(entries) == start && c.offset < end; {
		if entries, err = c.readSound(f, entries, limit, end); err == nil && len(entries) == start {
			c.damaged, c.damageAt = true, c.offset
			err = c.resynchronise(f, end)
		}
	}
	return entries, err
}

// all yields each entry up to the end, valid until the next.
func (c *segmentCursor) all() iter.Seq2[*Entry, error] {
	return func(yield func(*Entry, error) bool) {
		var entries []*Entry
		for {
			var err error
			if entries, err = c.read(entries[:0], scanBytes); err != nil {
				yield(nil, err)
			}
			if err != nil || len(entries) == 0 {
				return
			}
			for _, e := range entries {
				if !yield(e, nil) {
					return
				}
			}
		}
	}
}

// readSound appends entries until one is damaged or beyond the limit.
func (c *segmentCursor) readSound(f io.ReaderAt, entries []*Entry, limit int, end int64) ([]*Entry, error) {
	lead := len(c.marker)
	data, err := c.fill(f, max(limit, lead+recordHeader), end)
	for start := len(entries); err == nil && len(data) >= lead+recordHeader; {
		size, ok := recordSize(data[lead:])
		if size += lead; ok && size > len(data) && len(entries) == start {
			data, err = c.fill(f, size, end)
		}
		if !ok || size > len(data) {
			break
		}
		e, ok := decodeEntry(data[lead:size])
		if !ok {
			break
		}
		e.offset, e.afterHole, c.damaged = c.offset, e.afterHole || c.damaged, false
		entries, data = append(entries, e), data[size:]
		c.offset += int64(size)
	}
	return entries, err
}

// fill reads up to n bytes from the offset.
func (c *segmentCursor) fill(f io.ReaderAt, n int, end int64) (data []byte, err error) {
	c.buf, err = readAt(f, c.buf, c.offset, int(min(int64(n), end-c.offset)))
	return c.buf, err
}

// readAt returns up to n bytes, in buf if its size suits.
func readAt(f io.ReaderAt, buf []byte, offset int64, n int) ([]byte, error) {
	buf = resize(buf, n)
	n, err := f.ReadAt(buf, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buf[:n], err
}

// resize returns n bytes. It lets go of a buffer that one large entry has left behind.
func resize(buf []byte, n int) []byte {
	if cap(buf) < n || cap(buf) > 2*n+1<<20 {
		return make([]byte, n, n+min(n/8, 32<<10))
	}
	return buf[:n]
}

// resynchronise moves from a damaged record to the next one, or to the end. It
// never goes by a length or a checksum alone, which a frame could imitate.
func (c *segmentCursor) resynchronise(f io.ReaderAt, end int64) error {
	if len(c.marker) == 0 {
		data, err := c.fill(f, maxRecord, end)
		if err != nil {
			return err
		}
		if size, ok := version1Size(data); ok {
			end = c.offset + int64(size)
		}
		c.offset = end
		return nil
	}
	for c.offset++; ; c.offset += scanBytes - markerSize {
		data, err := c.fill(f, scanBytes, end)
		if err != nil {
			return err
		}
		if i := bytes.Index(data, c.marker); i >= 0 {
			c.offset += int64(i)
			return nil
		}
		if len(data) < scanBytes {
			c.offset = end
			return nil
		}
	}
}

// version1Size returns the size of the damaged record that starts b. With no
// marker to look for, it takes two witnesses: the place where the frame's own
// CBOR ends, and either the record's length or its checksum.
func version1Size(b []byte) (size int, ok bool) {
	var e Entry
	if len(b) < minRecord || e.decode(b[recordHeader:]) != nil {
		return 0, false
	}
	frame := dagcbor.NewReader(e.Frame)
	frame.Skip()
	frame.Skip()
	size = len(b) - len(e.Frame) + frame.Pos()
	stated, _ := recordSize(b)
	return size, frame.Err() == nil && (size == stated || crc32.Checksum(b[recordHeader:size], castagnoli) == binary.BigEndian.Uint32(b[4:]))
}
