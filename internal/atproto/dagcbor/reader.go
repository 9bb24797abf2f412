// Package dagcbor reads DAG-CBOR in place, writes the little that the relay
// makes itself, and turns records into atproto JSON.
package dagcbor

import (
	"errors"
	"fmt"
	"math"
	"unicode/utf8"
)

// maxDepth is the deepest nesting of maps and arrays that is read.
const maxDepth = 64

const (
	majorUint byte = iota
	majorNegative
	majorBytes
	majorText
	majorArray
	majorMap
	majorTag
	majorSimple
)

const (
	falseByte = 0xf4
	trueByte  = 0xf5
	nullByte  = 0xf6
	floatByte = 0xfb
	linkTag   = 42
)

var (
	majorNames   = [...]string{"an integer", "an integer", "bytes", "a string", "an array", "a map", "a link", "a simple value"}
	errTruncated = errors.New("CBOR ends early")
	errTooDeep   = fmt.Errorf("nested deeper than %d levels", maxDepth)
)

// Reader walks one buffer without copying: the slices it returns alias the
// buffer. The first error sticks, and later calls return zero values.
type Reader struct {
	buf []byte
	pos int
	err error
}

// NewReader returns a reader at the start of buf.
func NewReader(buf []byte) Reader { return Reader{buf: buf} }

// Pos is the offset of the next value.
func (r *Reader) Pos() int { return r.pos }

// Err returns the first error.
func (r *Reader) Err() error { return r.err }

// Fail stops the reader with err, unless it has already failed.
func (r *Reader) Fail(err error) {
	if r.err == nil {
		r.err = err
	}
	r.pos = len(r.buf)
}

// End returns the first error, or an error if input is left over.
func (r *Reader) End() error {
	if r.pos < len(r.buf) {
		r.Fail(errors.New("bytes follow the CBOR value"))
	}
	return r.err
}

func (r *Reader) peek() byte {
	if r.pos >= len(r.buf) {
		r.Fail(errTruncated)
		return 0
	}
	return r.buf[r.pos]
}

func (r *Reader) take(n uint64) []byte {
	if n > uint64(len(r.buf)-r.pos) {
		r.Fail(errTruncated)
		return nil
	}
	end := r.pos + int(n)
	b := r.buf[r.pos:end:end]
	r.pos = end
	return b
}

// head reads the argument of a value of the given major type.
func (r *Reader) head(major byte) uint64 {
	first := r.peek()
	if r.err != nil {
		return 0
	}
	if first>>5 != major {
		r.Fail(fmt.Errorf("expected %s, found %s", majorNames[major], majorNames[first>>5]))
		return 0
	}
	r.pos++
	info := first & 31
	if info < 24 {
		return uint64(info)
	}
	if info > 27 {
		r.Fail(errors.New("indefinite or reserved CBOR length"))
		return 0
	}
	var arg uint64
	for _, b := range r.take(1 << (info - 24)) {
		arg = arg<<8 | uint64(b)
	}
	if arg < [...]uint64{24, 1 << 8, 1 << 16, 1 << 32}[info-24] {
		r.Fail(errors.New("CBOR integer is not in its shortest form"))
		return 0
	}
	return arg
}

func (r *Reader) count(major byte) int {
	n := r.head(major)
	if n > uint64(len(r.buf)-r.pos) {
		r.Fail(errTruncated)
		return 0
	}
	return int(n)
}

// Map starts a map and returns its number of pairs.
func (r *Reader) Map() int { return r.count(majorMap) }

// Array starts an array and returns its length.
func (r *Reader) Array() int { return r.count(majorArray) }

// Bytes reads a byte string.
func (r *Reader) Bytes() []byte { return r.take(r.head(majorBytes)) }

// Text reads a UTF-8 string.
func (r *Reader) Text() []byte {
	b := r.take(r.head(majorText))
	if !utf8.Valid(b) {
		r.Fail(errors.New("string is not UTF-8"))
		return nil
	}
	return b
}

// Key reads a map key that must be name.
func (r *Reader) Key(name string) {
	if string(r.take(r.head(majorText))) != name {
		r.Fail(fmt.Errorf("expected the key %q", name))
	}
}

// Int reads a signed 64-bit integer.
func (r *Reader) Int() int64 {
	major := majorUint
	if r.peek()>>5 == majorNegative {
		major = majorNegative
	}
	arg := r.head(major)
	if arg > math.MaxInt64 {
		r.Fail(errors.New("integer exceeds 64 bits"))
		return 0
	}
	if major == majorNegative {
		return -1 - int64(arg)
	}
	return int64(arg)
}

// Bool reads a boolean.
func (r *Reader) Bool() bool {
	b := r.peek()
	if b != trueByte && b != falseByte {
		r.Fail(errors.New("expected a boolean"))
		return false
	}
	r.pos++
	return b == trueByte
}

// Null consumes a null if one is next.
func (r *Reader) Null() bool {
	if r.peek() != nullByte {
		return false
	}
	r.pos++
	return true
}

// Link reads a link and returns the binary CID, which it does not check.
func (r *Reader) Link() []byte {
	if r.head(majorTag) != linkTag {
		r.Fail(errors.New("CBOR tag is not a link"))
	}
	b := r.Bytes()
	if len(b) < 2 || b[0] != 0 {
		r.Fail(errors.New("link lacks its prefix"))
		return nil
	}
	return b[1:]
}

// Skip passes over one value, checking its form, and returns its encoding.
func (r *Reader) Skip() []byte {
	start := r.pos
	r.skip(1)
	return r.buf[start:r.pos]
}

func (r *Reader) skip(depth int) {
	switch first := r.peek(); first >> 5 {
	case majorUint, majorNegative:
		r.head(first >> 5)
	case majorBytes:
		r.Bytes()
	case majorText:
		r.Text()
	case majorArray, majorMap:
		if depth >= maxDepth {
			r.Fail(errTooDeep)
		}
		for n := r.count(first >> 5); n > 0 && r.err == nil; n-- {
			if first>>5 == majorMap {
				r.Text()
			}
			r.skip(depth + 1)
		}
	case majorTag:
		r.Link()
	default:
		if first == floatByte {
			r.take(9)
		} else if !r.Null() {
			r.Bool()
		}
	}
}

// KeyLess reports whether map key a sorts before b in canonical order.
func KeyLess(a, b []byte) bool {
	return len(a) < len(b) || len(a) == len(b) && string(a) < string(b)
}
