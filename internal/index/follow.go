package index

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	followBatch = 4 << 20
	// followPause lets events gather, so that one transaction serves many.
	followPause = 25 * time.Millisecond

	// heldBucket keeps the commits that arrive during a download, by DID, NUL, rev.
	heldBucket store.Bucket = "index_held"
	// Beyond maxHeld bytes for one repo, it is fetched again instead.
	maxHeld = 16 << 20
)

func (ix *Index) follow(ctx context.Context) {
	for failures := 1; ; failures++ {
		err := ix.readLog(ctx)
		if ctx.Err() != nil {
			return
		}
		if failures == 1 || ix.deps.DB.Err() == nil {
			ix.deps.Log.Error("indexing failed; retrying", zap.Error(err))
		}
		task.Sleep(ctx, task.Backoff(failures, ix.deps.Timing.Retry, 10*ix.deps.Timing.Retry))
	}
}

func (ix *Index) readLog(ctx context.Context) error {
	reader := ix.deps.Events.Read(ix.state().Position+1, followBatch)
	defer reader.Close()
	for saved := time.Now(); ; {
		entries, err := reader.Next(ctx)
		if errors.Is(err, eventlog.ErrGap) {
			if err = ix.write((*txn).noteGap); err == nil {
				continue
			}
		}
		if err != nil {
			return err
		}
		last := entries[len(entries)-1].Seq
		wanted, err := ix.wanted(entries)
		if err == nil && (len(wanted) > 0 || time.Since(saved) > ix.deps.Timing.Checkpoint) {
			saved = time.Now()
			err = ix.write(func(t *txn) error { return t.applyEntries(wanted, last) })
		}
		if err != nil {
			return err
		}
		if ix.position.Store(last); last == ix.deps.Events.Head().Seq {
			task.Sleep(ctx, followPause)
		}
	}
}

func (t *txn) noteGap() error {
	if t.Repos > 0 {
		t.ix.deps.Log.Warn("the index fell out of the log's window, so every tracked account is fetched again")
		t.startSweep(sweep{Resync: true})
	}
	return nil
}

// wanted picks out the entries that may change the index, without the write lock.
func (ix *Index) wanted(entries []*eventlog.Entry) (wanted []*eventlog.Entry, err error) {
	filter, discovered := ix.Filter(), map[syntax.DID]bool{}
	err = ix.deps.DB.View(func(tx *store.Tx) error {
		for _, e := range entries {
			if filter.Discovers(e.DID, e.Collections) {
				discovered[e.DID] = true
			}
			if discovered[e.DID] || tx.Get(reposBucket, []byte(e.DID)) != nil {
				wanted = append(wanted, e)
			}
		}
		return nil
	})
	return wanted, err
}

func (t *txn) applyEntries(entries []*eventlog.Entry, last int64) error {
	t.Position = last
	for _, e := range entries {
		var f firehose.Frame
		err := f.Parse(e.Frame)
		if err == nil {
			err = t.edit(e.DID, func(r *repo) error { return t.applyFrame(r, e, &f) })
		}
		if err != nil {
			return fmt.Errorf("indexing seq %d: %w", e.Seq, err)
		}
	}
	return nil
}

func (t *txn) applyFrame(r *repo, e *eventlog.Entry, f *firehose.Frame) error {
	// Any host may send an #identity, within no account limit, so that alone tracks nobody.
	admitted := f.Kind == firehose.Commit || f.Kind == firehose.Sync || f.Active
	if admitted && !r.dismissed && t.filter.Discovers(r.did, e.Collections) {
		if r.track(Urgent) && f.Kind == firehose.Account {
			t.announceHandle(r, "")
		}
		r.unchecked = false
	}
	if !r.tracked {
		return nil
	}
	switch f.Kind {
	case firehose.Identity:
		t.announceHandle(r, f.Handle)
	case firehose.Account:
		was := r.Standing
		t.announceStanding(r, account.Standing{Inactive: !f.Active, Status: f.Status})
		switch {
		case was == r.Standing:
		case r.Inactive && r.Status != api.StatusDeleted:
			r.ticket++
			r.queueIn(Audit, t.ix.deps.Timing.Repeat)
		case r.Inactive || was.Inactive:
			r.schedule(Urgent) // to confirm the deletion, or to catch up
		}
	default:
		return t.applyCommit(r, f, e.Unproved)
	}
	return nil
}

// applyCommit applies a verified #commit or #sync that continues the repo's
// chain, and has the repo fetched for any other that is newer.
func (t *txn) applyCommit(r *repo, f *firehose.Frame, unproved bool) error {
	if f.Rev < r.rev || f.Rev == r.rev && f.Kind == firehose.Commit {
		return nil
	}
	r.wantRev = max(r.wantRev, f.Rev)
	if r.Inactive && f.Rev > r.rev {
		r.schedule(Urgent) // its PDS decides whether it is back
	}
	if r.stale {
		t.hold(r, f, unproved)
		return nil
	}
	var blocks car.File
	if err := errors.Join(blocks.Parse(f.Blocks), f.DecodeOps()); err != nil {
		return err
	}
	block, _ := blocks.Get(blocks.Root)
	commit, err := verify.ParseCommit(car.Block{CID: blocks.Root, Data: block}, r.did, f.Rev.Time())
	if err != nil {
		return err
	}
	var written int64
	effects, skipped := f.Effects()
	for _, op := range effects {
		record, _ := blocks.Get(op.CID)
		written += int64(len(record))
	}
	// A download is held to the same limits, and is refused with the reason.
	tooLarge := written > verify.Expansion(int64(len(f.Blocks))) || r.bytes+written > verify.Expansion(MaxRepoBytes)
	if tooLarge || f.Kind == firehose.Sync && commit.Data != r.data || f.Kind == firehose.Commit && (unproved || f.PrevData != r.data) {
		r.resync(Urgent)
		return nil
	}
	t.skipped += int64(skipped)
	for _, op := range effects {
		if collection, _ := op.Split(); !t.filter.collections.Allows(collection) {
			continue
		}
		c := change{path: op.Path, cid: op.CID}
		if c.cbor, _ = blocks.Get(op.CID); c.cid.Defined() && keepable(c.cbor, &t.scratch) != nil {
			c.cid = car.CID{} // an older version may not stand in for it
			t.skipped++
		}
		if err := t.apply(r, c, f.Rev, true); err != nil {
			return err
		}
	}
	r.rev, r.data = f.Rev, commit.Data
	return nil
}

// hold keeps a commit if the repo's download has begun, and may lack it.
// Otherwise it only moves the repo up, since it is live.
func (t *txn) hold(r *repo, f *firehose.Frame, unproved bool) {
	if r.class == Audit {
		r.queueIn(Urgent, t.ix.retryPause(r.attempts))
	}
	r.class = Urgent
	if _, fetching := t.ix.fetching.Load(r.did); fetching && r.heldBytes < maxHeld {
		r.heldBytes += int64(len(f.Raw))
		t.Put(heldBucket, append(joinKey(r.did, f.Rev), byte(f.Kind)), append(codec.Writer{}.Flags(unproved), f.Raw...))
	}
}

// takeHeld removes a repo's held commits and returns them in order.
func (t *txn) takeHeld(r *repo) (held [][]byte) {
	var keys [][]byte
	for key, value := range t.Scan(heldBucket, joinKey(r.did, ""), nil) {
		keys, held = append(keys, bytes.Clone(key)), append(held, bytes.Clone(value))
	}
	for _, key := range keys {
		t.Delete(heldBucket, key)
	}
	r.heldBytes = 0
	return held
}

func (t *txn) applyHeld(r *repo) error {
	for _, raw := range t.takeHeld(r) {
		var (
			f        firehose.Frame
			unproved bool
		)
		in := codec.NewReader(raw)
		in.Flags(&unproved)
		if err := f.Parse(in.Rest()); err != nil {
			return err
		}
		if err := t.applyCommit(r, &f, unproved); err != nil || r.stale {
			return err
		}
	}
	return nil
}
