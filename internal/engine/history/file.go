package history

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

// The file is an array of slots, each a CRC-32 and a row with its length. Slots
// are written in place and never synced: the kernel keeps them through a crash of
// the process, and one that a power cut has torn fails its checksum and is a gap.
const (
	slotSize     = 1024
	checksumSize = 4
)

func readSlots(path string, slots []*row) error {
	file, err := os.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, int64(len(slots))*slotSize))
	for i := range len(content) / slotSize {
		slots[i] = unseal(content[i*slotSize:][:slotSize])
	}
	return err
}

func unseal(slot []byte) *row {
	if crc32.ChecksumIEEE(slot[checksumSize:]) != binary.BigEndian.Uint32(slot) {
		return nil
	}
	in := codec.NewReader(slot[checksumSize:])
	r, err := decodeRow(in.Bytes())
	if err != nil {
		return nil
	}
	return r
}

func writeSlot(file *os.File, i int, r *row) error {
	slot, body := make([]byte, slotSize), codec.Writer{}.Bytes(r.encode())
	if copy(slot[checksumSize:], body) < len(body) {
		return fmt.Errorf("a row of %d bytes does not fit its slot", len(body))
	}
	binary.BigEndian.PutUint32(slot, crc32.ChecksumIEEE(slot[checksumSize:]))
	_, err := file.WriteAt(slot, int64(i)*slotSize)
	return err
}

// save writes the slots that the file lacks, those of a spell of failure included.
func (h *History) save() (err error) {
	file, err := os.OpenFile(h.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	for i := range h.unsaved {
		if err := writeSlot(file, i, h.slots[i]); err != nil {
			return err
		}
		delete(h.unsaved, i)
	}
	return nil
}
