package dagcbor

import "encoding/binary"

// Writer appends canonical values to a buffer. The caller orders map keys.
type Writer []byte

func (w Writer) head(major byte, arg uint64) Writer {
	major <<= 5
	switch {
	case arg < 24:
		return append(w, major|byte(arg))
	case arg < 1<<8:
		return append(w, major|24, byte(arg))
	case arg < 1<<16:
		return binary.BigEndian.AppendUint16(append(w, major|25), uint16(arg))
	case arg < 1<<32:
		return binary.BigEndian.AppendUint32(append(w, major|26), uint32(arg))
	}
	return binary.BigEndian.AppendUint64(append(w, major|27), arg)
}

// Map starts a map of n pairs.
func (w Writer) Map(n int) Writer { return w.head(majorMap, uint64(n)) }

// Array starts an array of n values.
func (w Writer) Array(n int) Writer { return w.head(majorArray, uint64(n)) }

// Text appends a string.
func (w Writer) Text(s string) Writer { return append(w.head(majorText, uint64(len(s))), s...) }

// Bytes appends a byte string.
func (w Writer) Bytes(b []byte) Writer { return append(w.head(majorBytes, uint64(len(b))), b...) }

// Int appends an integer.
func (w Writer) Int(n int64) Writer {
	if n < 0 {
		return w.head(majorNegative, uint64(-1-n))
	}
	return w.head(majorUint, uint64(n))
}

// Bool appends a boolean.
func (w Writer) Bool(b bool) Writer {
	if b {
		return append(w, trueByte)
	}
	return append(w, falseByte)
}

// Link appends a link to a binary CID, or null if cid is empty.
func (w Writer) Link(cid []byte) Writer {
	if len(cid) == 0 {
		return append(w, nullByte)
	}
	w = w.head(majorTag, linkTag).head(majorBytes, uint64(len(cid)+1))
	return append(append(w, 0), cid...)
}
