package dagcbor

import (
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"

	"github.com/ipfs/go-cid"
)

// maxRecordJSON is the largest JSON form of one record, in bytes.
const maxRecordJSON = 2 << 20

// AppendJSON appends a record as atproto JSON. For anything outside the
// atproto data model it returns dst unchanged, with the cause.
func AppendJSON(dst, record []byte) ([]byte, error) {
	c := converter{Reader: NewReader(record), out: dst, limit: len(dst) + maxRecordJSON}
	c.object(1)
	if err := c.End(); err != nil {
		return dst, err
	}
	return c.out, nil
}

type converter struct {
	Reader
	out   []byte
	limit int
}

func (c *converter) value(depth int) {
	switch first := c.peek(); first >> 5 {
	case majorUint, majorNegative:
		c.out = strconv.AppendInt(c.out, c.Int(), 10)
	case majorBytes:
		c.bytes(c.Bytes())
	case majorText:
		c.out = AppendJSONString(c.out, c.Text())
	case majorArray:
		c.array(depth + 1)
	case majorMap:
		if !c.spelledOut() {
			c.object(depth + 1)
		}
	case majorTag:
		c.link(cid.Cast(c.Link()))
	default:
		switch {
		case first > nullByte+1:
			c.Fail(errors.New("floats are not in the data model"))
		case c.Null():
			c.out = append(c.out, "null"...)
		default:
			c.out = strconv.AppendBool(c.out, c.Bool())
		}
	}
	if len(c.out) > c.limit {
		c.Fail(fmt.Errorf("record exceeds %d bytes as JSON", maxRecordJSON))
	}
}

// Some hosts store a link or bytes in their JSON form: a map with one of these keys alone.
const (
	linkMap  = "\xa1\x65$link"
	bytesMap = "\xa1\x66$bytes"
)

func startsWith(b []byte, prefix string) bool {
	return len(b) >= len(prefix) && string(b[:len(prefix)]) == prefix
}

// spelledOut converts such a map, if one is next, to what it stands for, as indigo does.
func (c *converter) spelledOut() bool {
	switch rest := c.buf[c.pos:]; {
	case startsWith(rest, linkMap):
		c.pos += len(linkMap)
		c.link(cid.Parse(string(c.Text())))
	case startsWith(rest, bytesMap):
		c.pos += len(bytesMap)
		data, err := base64.RawStdEncoding.AppendDecode(nil, c.Text())
		if err != nil {
			c.Fail(fmt.Errorf("reading $bytes: %w", err))
		}
		c.bytes(data)
	default:
		return false
	}
	return true
}

func (c *converter) bytes(data []byte) {
	c.out = append(base64.RawStdEncoding.AppendEncode(append(c.out, `{"$bytes":"`...), data), `"}`...)
}

func (c *converter) link(id cid.Cid, err error) {
	if err != nil {
		c.Fail(fmt.Errorf("reading link: %w", err))
		return
	}
	c.out = append(append(append(c.out, `{"$link":"`...), id.String()...), `"}`...)
}

func (c *converter) array(depth int) {
	if depth > maxDepth {
		c.Fail(errTooDeep)
	}
	c.out = append(c.out, '[')
	for i, n := 0, c.Array(); i < n && c.err == nil; i++ {
		if i > 0 {
			c.out = append(c.out, ',')
		}
		c.value(depth)
	}
	c.out = append(c.out, ']')
}

func (c *converter) object(depth int) {
	if depth > maxDepth {
		c.Fail(errTooDeep)
	}
	var (
		shape    objectShape
		previous []byte
		start    = c.pos
		sorted   = true
	)
	c.out = append(c.out, '{')
	for i, n := 0, c.Map(); i < n && c.err == nil; i++ {
		key := c.Text()
		if i > 0 {
			c.out = append(c.out, ',')
			sorted = sorted && KeyLess(previous, key)
		}
		previous = key
		c.out = append(AppendJSONString(c.out, key), ':')
		at := c.pos
		c.value(depth)
		if c.err == nil {
			shape.note(key, c.buf[at:c.pos])
		}
	}
	c.out = append(c.out, '}')
	if err := shape.check(); err != nil {
		c.Fail(err)
	}
	if !sorted && c.err == nil && repeatsKey(c.buf[start:c.pos]) {
		c.Fail(errors.New("map repeats a key"))
	}
}

func repeatsKey(object []byte) bool {
	r := NewReader(object)
	seen := map[string]bool{}
	for range r.Map() {
		key := string(r.Text())
		if seen[key] {
			return true
		}
		seen[key] = true
		r.Skip()
	}
	return false
}

// objectShape collects what the data model demands of an object's special keys.
type objectShape struct {
	reserved, badType     bool
	blob, ref, mime, size bool
}

func (s *objectShape) note(key, value []byte) {
	major := value[0] >> 5
	switch string(key) {
	case "$link", "$bytes":
		s.reserved = true
	case "$type":
		s.badType = major != majorText || len(value) == 1
		s.blob = string(value) == "\x64blob"
	case "ref":
		s.ref = major == majorTag || startsWith(value, linkMap)
	case "mimeType":
		s.mime = major == majorText
	case "size":
		s.size = major == majorUint || major == majorNegative
	}
}

func (s *objectShape) check() error {
	switch {
	case s.reserved:
		return errors.New("a $link or $bytes key would be misread in JSON")
	case s.badType:
		return errors.New("$type must be a non-empty string")
	case s.blob && (!s.ref || !s.mime || !s.size):
		return errors.New("a blob needs ref, mimeType and size")
	}
	return nil
}

// AppendJSONString appends s, which must be UTF-8, as a JSON string.
func AppendJSONString[T string | []byte](dst []byte, s T) []byte {
	const hex = "0123456789abcdef"
	dst = append(dst, '"')
	start := 0
	for i := range len(s) {
		b := s[i]
		if b >= ' ' && b != '"' && b != '\\' {
			continue
		}
		dst = append(dst, s[start:i]...)
		start = i + 1
		switch {
		case b == '\n':
			dst = append(dst, '\\', 'n')
		case b < ' ':
			dst = append(dst, '\\', 'u', '0', '0', hex[b>>4], hex[b&15])
		default:
			dst = append(dst, '\\', b)
		}
	}
	return append(append(dst, s[start:]...), '"')
}
