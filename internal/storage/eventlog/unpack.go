package eventlog

import (
	"cmp"
	"hash/crc32"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

// readThrough is the most unwanted bytes that are cheaper to read than a system call to skip them.
const readThrough = 16 << 10

var decoder = sync.OnceValue(func() *zstd.Decoder {
	d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecoderMaxMemory(maxRecord)) // the options are valid
	return d
})

// locator stands in a packed segment's record in place of the frame. It leads
// to the entry's journal note and frame, which are compressed together.
type locator struct {
	offset          int64
	size, plainSize int
	checksum        uint32
}

func (at locator) end() int64 { return at.offset + int64(at.size) }

func (at locator) append(w codec.Writer) codec.Writer {
	return w.Int(at.offset).Int(int64(at.size)).Int(int64(at.plainSize)).Uint(uint64(at.checksum))
}

// locate reads the locator of an entry that has not been unpacked.
func locate(e *Entry) locator {
	r := codec.NewReader(e.Frame)
	return locator{offset: r.Int(), size: int(r.Int()), plainSize: int(r.Int()), checksum: uint32(r.Uint())}
}

// unpacker holds the buffers behind one batch of unpacked entries.
type unpacker struct {
	places        []locator
	packed, plain []byte
}

// load replaces the entries' locators with their content, and returns for how many it did.
func (u *unpacker) load(s *segment, entries []*Entry) (n int, err error) {
	f, done, err := s.open()
	if err != nil {
		return 0, err
	}
	defer done()
	total := 0
	u.places = u.places[:0]
	for i, e := range entries {
		u.places = append(u.places, locate(e))
		total += u.places[i].plainSize
	}
	// zstd copies faster where it may write a little beyond the end.
	u.plain = resize(u.plain, total+64)[:0]

	var from, to int64
	for i, at := range u.places {
		if at.end() > to {
			from, to = at.offset, runEnd(u.places[i:])
			if u.packed, err = readAt(f, u.packed, from, int(to-from)); err != nil {
				return i, err
			}
		}
		if at.end()-from > int64(len(u.packed)) {
			return i, errDamaged
		}
		if err := u.expand(entries[i], at, u.packed[at.offset-from:][:at.size]); err != nil {
			return i, err
		}
	}
	return len(entries), nil
}

// runEnd returns how far one read should go that starts with the first of the places.
func runEnd(places []locator) int64 {
	end := places[0].end()
	for _, at := range places[1:] {
		if at.offset-end > readThrough || at.end()-places[0].offset > 2*scanBytes {
			break
		}
		end = at.end()
	}
	return end
}

func (u *unpacker) expand(e *Entry, at locator, packed []byte) error {
	if crc32.Checksum(packed, castagnoli) != at.checksum {
		return errDamaged
	}
	plain, err := decoder().DecodeAll(packed, u.plain[len(u.plain):])
	r := codec.NewReader(plain)
	journal := r.Bytes()
	if cmp.Or(err, r.Err()) != nil || len(plain) != at.plainSize {
		return errDamaged
	}
	u.plain = u.plain[:len(u.plain)+len(plain)]
	e.Journal, e.Frame = journal, r.Rest()
	return nil
}
