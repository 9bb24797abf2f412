package firehose

import (
	"errors"
	"slices"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

// Action is what an op does to a record.
type Action string

// The actions.
const (
	Create Action = "create"
	Update Action = "update"
	Delete Action = "delete"
)

// Op is one change in a commit.
type Op struct {
	Action Action
	Path   string
	CID    car.CID // zero for a delete
	Prev   car.CID // zero for a create, and from legacy hosts
}

// Split returns the collection and the record key.
func (o *Op) Split() (collection, rkey string) {
	collection, rkey, _ = strings.Cut(o.Path, "/")
	return collection, rkey
}

// DecodeOps fills f.Ops. Parse leaves that undone, since duplicates do not need it.
func (f *Frame) DecodeOps() error {
	if f.Ops != nil || f.seen&fieldOps == 0 {
		return nil
	}
	r := dagcbor.NewReader(f.Raw[f.opsAt.start:f.opsAt.end])
	n := r.Array()
	if n > MaxOps {
		return reject.Errorf(reject.Oversized, "%d ops, over the limit of %d", n, MaxOps)
	}
	ops := make([]Op, n)
	for i := range ops {
		ops[i].read(&r)
	}
	if err := r.End(); err != nil {
		return reject.Errorf(reject.Malformed, "ops: %v", err)
	}
	f.Ops = ops
	return nil
}

func (o *Op) read(r *dagcbor.Reader) {
	var action, path, cid, prev int
	for n := r.Map(); n > 0 && r.Err() == nil; n-- {
		switch string(r.Text()) {
		case "action":
			o.Action = Action(r.Text())
			action++
		case "path":
			o.Path = string(r.Text())
			path++
		case "cid":
			o.CID = car.ReadLink(r)
			cid++
		case "prev":
			o.Prev = car.ReadLink(r)
			prev++
		default:
			r.Skip()
		}
	}
	switch {
	case action != 1 || path != 1 || cid > 1 || prev > 1:
		r.Fail(errors.New("an op lacks or repeats a field"))
	case o.Action != Create && o.Action != Update && o.Action != Delete:
		r.Fail(errors.New("an op has an unknown action"))
	case o.CID.Defined() == (o.Action == Delete):
		r.Fail(errors.New("an op's cid does not fit its action"))
	}
}

// Collections returns the distinct collections of the decoded ops.
func (f *Frame) Collections() []string {
	var out []string
	for i := range f.Ops {
		if collection, _ := f.Ops[i].Split(); !slices.Contains(out, collection) {
			out = append(out, collection)
		}
	}
	return out
}
