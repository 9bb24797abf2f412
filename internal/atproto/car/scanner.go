package car

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

// maxSection bounds one block of a streamed CAR. It is above the record limit,
// so that one oversized record costs only that record.
const maxSection = 4 << 20

// Scanner reads a CAR block by block.
type Scanner struct {
	// Root is the first root in the header.
	Root CID

	in     *bufio.Reader
	buf    []byte
	offset int64
}

// NewScanner reads the header, which must name a root.
func NewScanner(r io.Reader) (*Scanner, error) {
	s, err := NewBlockScanner(r)
	if err == nil && !s.Root.Defined() {
		return nil, errNoRoot
	}
	return s, err
}

// NewBlockScanner is NewScanner for an answer of getBlocks, which need name no root.
func NewBlockScanner(r io.Reader) (*Scanner, error) {
	s := &Scanner{in: bufio.NewReaderSize(r, 64<<10)}
	header, err := s.section()
	if errors.Is(err, io.EOF) {
		err = ErrTruncated
	}
	if err != nil {
		return nil, err
	}
	s.Root, err = parseHeader(header)
	return s, err
}

// Next returns a block, valid until the next call, or io.EOF after the last.
func (s *Scanner) Next() (Block, error) {
	section, err := s.section()
	if err != nil {
		return Block{}, err
	}
	return parseBlock(section)
}

// Offset is the number of bytes read, so the end of the last block.
func (s *Scanner) Offset() int64 { return s.offset }

func (s *Scanner) section() ([]byte, error) {
	prefix, err := s.in.Peek(binary.MaxVarintLen32)
	if err != nil && (len(prefix) == 0 || !errors.Is(err, io.EOF)) {
		return nil, err
	}
	size, n := binary.Uvarint(prefix)
	if n <= 0 && err != nil {
		return nil, ErrTruncated
	}
	if n <= 0 || size > maxSection {
		return nil, fmt.Errorf("CAR block exceeds %d bytes", maxSection)
	}
	total := n + int(size)
	s.buf = slices.Grow(s.buf[:0], total)[:total]
	if _, err := io.ReadFull(s.in, s.buf); errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, ErrTruncated
	} else if err != nil {
		return nil, err
	}
	s.offset += int64(total)
	return s.buf[n:], nil
}
