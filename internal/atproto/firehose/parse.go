package firehose

import (
	"fmt"
	"math/bits"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

// field is a set of the body fields that are read.
type field uint16

const (
	fieldSeq field = 1 << iota
	fieldDID
	fieldTime
	fieldRev
	fieldBlocks
	fieldCommit
	fieldOps
	fieldActive
	fieldPrevData
	fieldTooBig
	fieldSince
	fieldHandle
	fieldStatus
	fieldName
	fieldMessage
)

// String names the first field of the set.
func (f field) String() string {
	return [...]string{
		"seq", "its DID", "time", "rev", "blocks", "commit", "ops", "active",
		"prevData", "tooBig", "since", "handle", "status", "name", "message",
	}[bits.TrailingZeros16(uint16(f))]
}

const everyEvent = fieldSeq | fieldDID

var required = [Error + 1]field{
	Commit:   everyEvent | fieldRev | fieldBlocks | fieldCommit | fieldOps,
	Sync:     everyEvent | fieldRev | fieldBlocks,
	Identity: everyEvent,
	Account:  everyEvent | fieldActive,
}

// Parse reads raw into f. It fails if raw is not a header and a body whose
// known fields have the right types; Validate checks their content. A frame of
// an unknown type or op has the kind Unknown, and a seq if it carries one.
func (f *Frame) Parse(raw []byte) error {
	*f = Frame{Raw: raw}
	r := dagcbor.NewReader(raw)
	f.Kind = parseHeader(&r)
	for n := r.Map(); n > 0 && r.Err() == nil; n-- {
		key := r.Text()
		read := f.parseField(&r, key)
		if err := r.Err(); err != nil {
			return reject.Errorf(reject.Undecodable, "field %.40q: %v", key, err)
		}
		// Decoders disagree on which of two values counts, so a consumer
		// might act on the one that was not verified.
		if f.seen&read != 0 {
			return reject.Errorf(reject.Undecodable, "field %q is repeated", key)
		}
		f.seen |= read
	}
	if err := r.End(); err != nil {
		return reject.Errorf(reject.Undecodable, "%v", err)
	}
	return nil
}

func parseHeader(r *dagcbor.Reader) Kind {
	var (
		op           int64
		t            []byte
		opKeys, tKey int
	)
	for n := r.Map(); n > 0 && r.Err() == nil; n-- {
		switch string(r.Text()) {
		case "op":
			op = r.Int()
			opKeys++
		case "t":
			t = r.Text()
			tKey++
		default:
			r.Skip()
		}
	}
	if opKeys != 1 || tKey > 1 {
		r.Fail(fmt.Errorf("header has %d op and %d t fields", opKeys, tKey))
	}
	if op == -1 {
		return Error
	}
	if op == 1 && len(t) > 0 && t[0] == '#' {
		for kind := Commit; kind <= Info; kind++ {
			if string(t[1:]) == kindNames[kind] {
				return kind
			}
		}
	}
	return Unknown
}

func (f *Frame) parseField(r *dagcbor.Reader, key []byte) field {
	start := r.Pos()
	kind := f.Kind
	event := required[kind] != 0
	switch name := string(key); {
	case name == "seq":
		f.Seq = r.Int()
		f.seqAt = span{start, r.Pos()}
		return fieldSeq
	case name == "repo" && kind == Commit, name == "did" && event && kind != Commit:
		f.DID = syntax.DID(r.Text())
		return fieldDID
	case name == "time" && event:
		f.Time = string(optionalText(r))
		return fieldTime
	case name == "rev" && (kind == Commit || kind == Sync):
		f.Rev = syntax.TID(r.Text())
		return fieldRev
	case name == "blocks" && (kind == Commit || kind == Sync):
		f.Blocks = r.Bytes()
		f.blocksAt = span{r.Pos() - len(f.Blocks), r.Pos()}
		return fieldBlocks
	case name == "commit" && kind == Commit:
		f.Commit = car.ReadLink(r)
		return fieldCommit
	case name == "prevData" && kind == Commit:
		f.PrevData = car.ReadLink(r)
		return fieldPrevData
	case name == "ops" && kind == Commit:
		r.Skip()
		f.opsAt = span{start, r.Pos()}
		return fieldOps
	case name == "tooBig" && kind == Commit:
		f.TooBig = r.Bool()
		return fieldTooBig
	case name == "since" && kind == Commit:
		if since := string(optionalText(r)); isTID(since) {
			f.Since = syntax.TID(since)
		}
		return fieldSince
	case name == "rebase" && kind == Commit:
		r.Bool()
	case name == "blobs" && kind == Commit:
		for range r.Array() {
			r.Link()
		}
	case name == "handle" && kind == Identity:
		f.Handle = string(optionalText(r))
		f.handleAt = span{start, r.Pos()}
		return fieldHandle
	case name == "active" && kind == Account:
		f.Active = r.Bool()
		return fieldActive
	case name == "status" && kind == Account:
		f.Status = string(optionalText(r))
		return fieldStatus
	case name == "name" && kind == Info, name == "error" && kind == Error:
		f.Name = string(r.Text())
		return fieldName
	case name == "message" && kind >= Info:
		f.Message = string(optionalText(r))
		return fieldMessage
	default:
		r.Skip()
	}
	return 0
}

func optionalText(r *dagcbor.Reader) []byte {
	if r.Null() {
		return nil
	}
	return r.Text()
}
