// Package codec encodes the compact binary records that are stored. A record is
// a fixed series of varints and length-prefixed strings; a later version may
// add fields at the end.
package codec

import (
	"encoding/binary"
	"errors"
)

// errCorrupt means that a stored record is shorter than its fields.
var errCorrupt = errors.New("stored record is corrupt")

// Writer appends fields.
type Writer []byte

// Uint appends an unsigned integer.
func (w Writer) Uint(n uint64) Writer { return binary.AppendUvarint(w, n) }

// Int appends an integer, compactly if it is not negative.
func (w Writer) Int(n int64) Writer { return w.Uint(uint64(n)) }

// Text appends a string.
func (w Writer) Text(s string) Writer { return append(w.Uint(uint64(len(s))), s...) }

// Bytes appends a byte string.
func (w Writer) Bytes(b []byte) Writer { return append(w.Uint(uint64(len(b))), b...) }

// Flags appends booleans as one field.
func (w Writer) Flags(flags ...bool) Writer {
	var set uint64
	for i, flag := range flags {
		if flag {
			set |= 1 << i
		}
	}
	return w.Uint(set)
}

// Reader reads fields. After an error it returns zero values.
type Reader struct {
	buf []byte
	err error
}

// NewReader returns a reader of b.
func NewReader(b []byte) Reader { return Reader{buf: b} }

// Err returns an error if a field could not be read.
func (r *Reader) Err() error { return r.err }

// Uint reads an unsigned integer.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.buf)
	if n <= 0 {
		r.buf, r.err = nil, errCorrupt
		return 0
	}
	r.buf = r.buf[n:]
	return v
}

// Int reads an integer.
func (r *Reader) Int() int64 { return int64(r.Uint()) }

// Bytes reads a byte string, which aliases the input.
func (r *Reader) Bytes() []byte {
	n := r.Uint()
	if n > uint64(len(r.buf)) {
		r.buf, r.err = nil, errCorrupt
		return nil
	}
	b := r.buf[:n:n]
	r.buf = r.buf[n:]
	return b
}

// Text reads a string.
func (r *Reader) Text() string { return string(r.Bytes()) }

// Flags reads what Writer.Flags wrote.
func (r *Reader) Flags(flags ...*bool) {
	set := r.Uint()
	for i, flag := range flags {
		*flag = set&(1<<i) != 0
	}
}

// Rest returns what is left.
func (r *Reader) Rest() []byte { return r.buf }

// Key returns n as a database key that sorts by value.
func Key(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

// KeyValue is the inverse of Key. It returns 0 for a missing key.
func KeyValue(key []byte) uint64 {
	if len(key) < 8 {
		return 0
	}
	return binary.BigEndian.Uint64(key)
}
