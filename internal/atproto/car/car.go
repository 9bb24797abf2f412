// Package car reads CAR v1 files: in place for the blocks of one commit, and
// as a stream for whole repositories. It leaves hash checks to its callers.
package car

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
)

// ErrTruncated means that the input ends inside a header or a block.
var ErrTruncated = errors.New("CAR is truncated")

var errNoRoot = errors.New("CAR header needs a root")

// Block is one block of a CAR.
type Block struct {
	CID  CID
	Data []byte
}

// File is a CAR held in memory. Its blocks alias the input, and it can be
// reused to parse another.
type File struct {
	Root   CID
	Blocks []Block
}

// Parse replaces f's content with that of data.
func (f *File) Parse(data []byte) error {
	f.Blocks = f.Blocks[:0]
	header, data, err := cutSection(data)
	if err != nil {
		return err
	}
	if f.Root, err = parseHeader(header); err != nil {
		return err
	}
	if !f.Root.Defined() {
		return errNoRoot
	}
	for len(data) > 0 {
		var section []byte
		if section, data, err = cutSection(data); err != nil {
			return err
		}
		block, err := parseBlock(section)
		if err != nil {
			return err
		}
		f.Blocks = append(f.Blocks, block)
	}
	slices.SortFunc(f.Blocks, func(a, b Block) int { return bytes.Compare(a.CID[:], b.CID[:]) })
	return nil
}

// Get returns the block with the given CID.
func (f *File) Get(c CID) ([]byte, bool) {
	i, ok := slices.BinarySearchFunc(f.Blocks, c, func(b Block, c CID) int { return bytes.Compare(b.CID[:], c[:]) })
	if !ok {
		return nil, false
	}
	return f.Blocks[i].Data, true
}

// Encode returns a CAR with the given root and blocks.
func Encode(root CID, blocks ...Block) []byte {
	header := dagcbor.Writer{}.Map(2).Text("roots").Array(1).Link(root[:]).Text("version").Int(1)
	out := append(binary.AppendUvarint(nil, uint64(len(header))), header...)
	for _, b := range blocks {
		out = binary.AppendUvarint(out, uint64(cidSize+len(b.Data)))
		out = append(append(out, b.CID[:]...), b.Data...)
	}
	return out
}

func cutSection(data []byte) (section, rest []byte, err error) {
	size, n := binary.Uvarint(data)
	if n <= 0 || size > uint64(len(data)-n) {
		return nil, nil, ErrTruncated
	}
	end := n + int(size)
	return data[n:end:end], data[end:], nil
}

func parseBlock(section []byte) (Block, error) {
	if len(section) < cidSize || !wellFormed(section[:cidSize]) {
		return Block{}, fmt.Errorf("reading CAR block: %w", errCIDForm)
	}
	return Block{CID: CID(section), Data: section[cidSize:]}, nil
}

// parseHeader returns the first root, if there is one.
func parseHeader(header []byte) (CID, error) {
	var (
		r       = dagcbor.NewReader(header)
		root    CID
		version int64
	)
	for n := r.Map(); n > 0 && r.Err() == nil; n-- {
		switch string(r.Text()) {
		case "roots":
			if root.Defined() {
				r.Fail(errors.New("roots is repeated"))
			}
			for i := range r.Array() {
				if i == 0 {
					root = ReadLink(&r)
				} else {
					r.Link()
				}
			}
		case "version":
			version = r.Int()
		default:
			r.Skip()
		}
	}
	if err := r.End(); err != nil {
		return CID{}, fmt.Errorf("reading CAR header: %w", err)
	}
	if version != 1 {
		return CID{}, errors.New("CAR header needs version 1")
	}
	return root, nil
}
