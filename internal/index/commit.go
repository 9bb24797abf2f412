package index

import (
	"errors"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
)

// emptyTree is the data of a repository with no records: {"e": [], "l": null}.
var emptyTree = car.Sum(append(dagcbor.Writer{}.Map(2).Text("e").Array(0).Text("l"), 0xf6))

// liveCommit is a #commit or #sync that the relay has verified.
type liveCommit struct {
	verify.Commit
	blocks car.File
}

func openCommit(f *firehose.Frame) (c liveCommit, err error) {
	if err := errors.Join(c.blocks.Parse(f.Blocks), f.DecodeOps()); err != nil {
		return c, err
	}
	block, _ := c.blocks.Get(c.blocks.Root)
	c.Commit, err = verify.ParseCommit(car.Block{CID: c.blocks.Root, Data: block}, f.DID, f.Rev.Time())
	return c, err
}

// applyCommit applies a proved commit at once, since its ops are true whatever
// else is missing. What is missing becomes a gap, for a download to close.
func (t *txn) applyCommit(r *repo, f *firehose.Frame, unproved bool) error {
	if f.Rev < r.head || f.Rev == r.head && f.Kind == firehose.Commit {
		return nil
	}
	c, err := openCommit(f)
	if err != nil {
		return err
	}
	if r.Inactive && f.Rev > r.head {
		r.askIfBack()
	}
	effects, skipped := f.Effects()
	var written int64
	for _, op := range effects {
		cbor, _ := c.blocks.Get(op.CID)
		written += int64(len(cbor))
	}
	// A download is held to the same limits, and is refused with the reason.
	tooLarge := written > verify.Expansion(int64(len(f.Blocks))) || r.bytes+written > verify.Expansion(MaxRepoBytes)
	switch {
	case f.Kind == firehose.Sync && c.Data == r.data:
		r.follow(f.Rev, c.Data, c.Data)
	case f.Kind == firehose.Sync || unproved || tooLarge:
		r.jump(f.Rev, c.Data)
	default:
		r.follow(f.Rev, f.PrevData, c.Data)
		r.readable, t.skipped = true, t.skipped+int64(skipped)
		for _, op := range effects {
			if err := t.applyOp(r, &c, op); err != nil {
				return err
			}
		}
	}
	t.hurry(r)
	return nil
}

func (t *txn) applyOp(r *repo, c *liveCommit, op firehose.Op) error {
	collection, rkey := op.Split()
	kept := t.filter.collections.Allows(collection)
	if !kept && (!r.refetch || t.numbered[collection] == 0 && t.ix.collectionNumber(t.Tx, collection) == 0) {
		return nil // and none of its records can be left from an earlier filter
	}
	var next content
	if cbor, _ := c.blocks.Get(op.CID); kept && op.CID.Defined() {
		if keepable(cbor, &t.scratch) == nil {
			next = contentOf(op.CID, cbor)
		} else {
			t.skipped++ // and an older version may not stand in for it
		}
	}
	p := place{t.shelf(r, collection), rkey}
	old, err := t.at(r, p)
	// While a download is due, even what changes nothing leaves its rev, so that an older export cannot undo it.
	if err == nil && (!old.equal(next) || kept && r.stale()) {
		t.change(r, p, old, next, c.Rev, true)
	}
	return err
}
