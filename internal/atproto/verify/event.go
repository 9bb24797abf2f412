// Package verify checks commits: block hashes, signatures and Merkle search
// tree proofs. It does no I/O of its own.
package verify

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

// Proof says whether a commit's ops were shown to be all that changed.
type Proof uint8

// The outcomes of a proof that is not wrong.
const (
	// Proved: undoing the ops gives prevData.
	Proved Proof = iota
	// NoPrevData: the frame lacks prevData or an op's prev, or is tooBig.
	NoPrevData
	// BlocksMissing: undoing the ops needs tree nodes that were not sent.
	BlocksMissing
)

func (p Proof) String() string { return [...]string{"proved", "no_prev_data", "blocks_missing"}[p] }

// Result is what Event learned.
type Result struct {
	Commit Commit
	Proof  Proof
}

var trees = sync.Pool{New: func() any { return new(tree) }}

// Event makes every check on a validated #commit or #sync that needs no key.
// The caller must still call CheckSignature on the result's commit.
func Event(f *firehose.Frame, now time.Time) (Result, error) {
	t := trees.Get().(*tree)
	defer trees.Put(t)

	commit, err := signedCommit(&t.blocks, f, now)
	if err != nil || f.Kind == firehose.Sync {
		return Result{Commit: commit}, err
	}
	if f.Commit != commit.CID {
		return Result{}, reject.Errorf(reject.CommitMismatch, "the frame names commit %s, but carries %s", f.Commit, commit.CID)
	}
	ops, err := orderedOps(f)
	if err != nil {
		return Result{}, err
	}
	t.reset(commit.Data)
	proof, err := prove(t, f, ops)
	return Result{Commit: commit, Proof: proof}, err
}

func signedCommit(blocks *car.File, f *firehose.Frame, now time.Time) (Commit, error) {
	if err := blocks.Parse(f.Blocks); err != nil {
		return Commit{}, reject.Errorf(reject.Malformed, "blocks: %v", err)
	}
	for _, b := range blocks.Blocks {
		if err := checkHash(b); err != nil {
			return Commit{}, err
		}
	}
	data, ok := blocks.Get(blocks.Root)
	if !ok {
		return Commit{}, reject.Errorf(reject.Malformed, "blocks lacks the signed commit")
	}
	commit, err := ParseCommit(car.Block{CID: blocks.Root, Data: data}, f.DID, now)
	if err == nil && commit.Rev != f.Rev {
		err = reject.Errorf(reject.CommitMismatch, "the frame has rev %s, the signed commit %s", f.Rev, commit.Rev)
	}
	return commit, err
}

func checkHash(b car.Block) error {
	if !b.CID.Names(b.Data) {
		return reject.Errorf(reject.BadBlock, "block %s does not match its hash", b.CID)
	}
	return nil
}

// orderedOps returns the ops' net effect in the order in which it is undone:
// deletes first, since putting keys back never loses a node that a later step needs.
func orderedOps(f *firehose.Frame) ([]firehose.Op, error) {
	if err := f.DecodeOps(); err != nil {
		return nil, err
	}
	ops := slices.Clone(firehose.Net(f.Ops))
	slices.SortFunc(ops, func(a, b firehose.Op) int {
		return cmp.Or(cmp.Compare(a.CID[0], b.CID[0]), cmp.Compare(a.Path, b.Path))
	})
	for _, op := range ops {
		if len(op.Path) == 0 || len(op.Path) > maxKeySize {
			return nil, reject.Errorf(reject.Malformed, "op path %.80q cannot be a key of a tree", op.Path)
		}
	}
	return ops, nil
}

func prove(t *tree, f *firehose.Frame, ops []firehose.Op) (Proof, error) {
	proof := Proved
	for _, op := range ops {
		switch err := checkOp(t, op); {
		case errors.Is(err, errNodeMissing):
			proof = BlocksMissing
		case err != nil:
			return 0, err
		}
	}
	ops = slices.DeleteFunc(ops, func(op firehose.Op) bool { return op.Action == firehose.Cancelled })
	legacy := slices.ContainsFunc(ops, func(op firehose.Op) bool { return op.Action != firehose.Create && !op.Prev.Defined() })
	if legacy || !f.PrevData.Defined() || f.TooBig && len(ops) == 0 {
		return NoPrevData, nil
	}
	if proof != Proved {
		return proof, nil
	}
	switch err := t.undo(ops, f.PrevData); {
	case errors.Is(err, errNodeMissing):
		return BlocksMissing, nil
	case err != nil:
		return 0, err
	}
	return Proved, nil
}

// checkOp holds one op against the signed tree. The nodes above a written
// record always change, so even a legacy host sends them, and without them the
// record could be anybody's. Only a delete may go unchecked.
func checkOp(t *tree, op firehose.Op) error {
	value, err := t.get([]byte(op.Path))
	if errors.Is(err, errNodeMissing) && op.CID.Defined() {
		return reject.Errorf(reject.OpNotInTree, "no signed tree node holds %s", op.Path)
	}
	if err != nil {
		return err
	}
	if value != op.CID {
		return reject.Errorf(reject.OpNotInTree, "the signed tree disagrees with the %s of %s", cmp.Or(op.Action, firehose.Delete), op.Path)
	}
	if !op.CID.Defined() {
		return nil
	}
	record, ok := t.blocks.Get(op.CID)
	if !ok {
		return reject.Errorf(reject.MissingRecord, "blocks lacks the record %s", op.Path)
	}
	if len(record) > firehose.MaxRecord {
		return reject.Errorf(reject.Oversized, "record %s has %d bytes, over the limit of %d", op.Path, len(record), firehose.MaxRecord)
	}
	return nil
}
