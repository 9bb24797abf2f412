package car

import (
	"crypto/sha256"
	"encoding/base32"
	"errors"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
)

// CID is a binary CID of the one form that repositories use: version 1,
// DAG-CBOR or raw, SHA-256. The zero value means none.
type CID [cidSize]byte

const (
	cidSize   = 4 + sha256.Size
	codecCBOR = 0x71
	codecRaw  = 0x55
)

var (
	errCIDForm  = errors.New("CID is not version 1 with SHA-256")
	lowerBase32 = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)
)

// Sum returns the CID of a DAG-CBOR block.
func Sum(block []byte) CID {
	c := CID{1, codecCBOR, 0x12, sha256.Size}
	digest := sha256.Sum256(block)
	copy(c[4:], digest[:])
	return c
}

func wellFormed(b []byte) bool {
	return len(b) == cidSize && b[0] == 1 && (b[1] == codecCBOR || b[1] == codecRaw) && b[2] == 0x12 && b[3] == sha256.Size
}

// ReadLink reads a link, or a null as the zero CID.
func ReadLink(r *dagcbor.Reader) CID {
	if r.Null() {
		return CID{}
	}
	b := r.Link()
	if !wellFormed(b) {
		r.Fail(errCIDForm)
		return CID{}
	}
	return CID(b)
}

// FromBytes is the inverse of Bytes.
func FromBytes(b []byte) (c CID) {
	copy(c[:], b)
	return c
}

// Defined reports whether c is not the zero CID.
func (c CID) Defined() bool { return c[0] != 0 }

// Bytes returns the binary form, which is empty for the zero CID.
func (c *CID) Bytes() []byte {
	if !c.Defined() {
		return nil
	}
	return c[:]
}

// Names reports whether block hashes to c.
func (c CID) Names(block []byte) bool { return sha256.Sum256(block) == [sha256.Size]byte(c[4:]) }

// String returns the base32 form, which is empty for the zero CID.
func (c CID) String() string {
	if !c.Defined() {
		return ""
	}
	return "b" + lowerBase32.EncodeToString(c[:])
}
