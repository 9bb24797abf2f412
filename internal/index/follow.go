package index

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	followBatch = 4 << 20
	// followPause lets events gather, so that one transaction serves many.
	followPause = 25 * time.Millisecond
)

func (ix *Index) readLog(ctx context.Context) error {
	ix.advance(ix.state().Position)
	reader := ix.deps.Events.Read(ix.position.Load()+1, followBatch)
	defer reader.Close()
	for {
		entries, err := reader.Next(ctx)
		if errors.Is(err, eventlog.ErrGap) {
			if err = ix.write(func(t *txn) error { t.noteGap(); return nil }); err == nil {
				continue
			}
		}
		if errors.Is(err, eventlog.ErrReset) {
			err = cmp.Or(ix.write(func(t *txn) error { t.startOver(); return nil }), err)
		}
		if err != nil {
			return err
		}
		last := entries[len(entries)-1].Seq
		wanted, err := ix.wanted(entries)
		for err == nil && len(wanted) > 0 {
			err = ix.write(func(t *txn) (err error) {
				wanted, err = t.applyEntries(wanted, last)
				return err
			})
		}
		if err != nil {
			return err
		}
		if ix.advance(last); last == ix.deps.Events.Head().Seq {
			task.Sleep(ctx, followPause)
		}
	}
}

func (ix *Index) advance(seq int64) {
	ix.position.Store(max(seq, ix.position.Load()))
	ix.advanced.Broadcast()
}

// catchUp waits until the log has been applied up to seq, or as far as it has entries.
func (ix *Index) catchUp(ctx context.Context, seq int64, patience time.Duration) error {
	if err := ix.Ready(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if !ix.logIsEmpty() && ix.advanced.Until(ctx, func() bool { return ix.position.Load() >= seq }) != nil {
		return api.Errorf(http.StatusServiceUnavailable, "IndexNotReady", "the index is behind the log; try again later")
	}
	return nil
}

func (ix *Index) logIsEmpty() bool {
	return ix.deps.Events.Oldest() > ix.deps.Events.Head().Seq
}

// startOver has a log with another sequence read from its start.
func (t *txn) startOver() {
	t.noteGap()
	t.Position = 0
	t.ix.position.Store(0)
}

// noteGap makes up for entries that will never be read.
func (t *txn) noteGap() {
	if t.Position > 0 {
		t.ix.deps.Log.Warn("the index has missed part of the log, so every account is compared with its PDS")
		t.Loss = time.Now().UnixMicro()
	}
	if t.Repos > 0 {
		t.startSweep(sweep{Audit: true})
	}
}

// wanted picks out the entries that may change the index, without the write lock.
func (ix *Index) wanted(entries []*eventlog.Entry) (wanted []*eventlog.Entry, err error) {
	filter, discovered := ix.Filter(), map[syntax.DID]bool{}
	err = ix.store.View(func(tx *kv.Tx) error {
		for _, e := range entries {
			if filter.Discovers(e.DID, e.Collections) || filter.mayHideSignal(e) {
				discovered[e.DID] = true
			}
			if discovered[e.DID] || tx.Get(repoSpace.did(e.DID)) != nil {
				wanted = append(wanted, e)
			}
		}
		return nil
	})
	return wanted, err
}

// mayHideSignal reports whether the entry stands for commits that were not seen.
func (f *Filter) mayHideSignal(e *eventlog.Entry) bool {
	return e.Kind == firehose.Sync && len(f.Signals) > 0 && f.admits(e.DID)
}

// applyEntries returns those that the transaction has no room for.
func (t *txn) applyEntries(entries []*eventlog.Entry, last int64) (rest []*eventlog.Entry, _ error) {
	for i, e := range entries {
		if t.linksFull() {
			t.Position = e.Seq - 1
			return entries[i:], nil
		}
		if e.Seq <= t.Position {
			continue // by a write that outlasted a failing disk
		}
		var f firehose.Frame
		err := f.Parse(e.Frame)
		if err == nil {
			err = t.edit(e.DID, func(r *repo) error { return t.applyFrame(r, e, &f) })
		}
		if err != nil {
			return nil, fmt.Errorf("indexing seq %d: %w", e.Seq, err)
		}
	}
	t.Position = max(t.Position, last)
	return nil, nil
}

func (t *txn) applyFrame(r *repo, e *eventlog.Entry, f *firehose.Frame) error {
	// Any host may send an #identity, within no account limit, so that alone tracks nobody.
	admitted := f.Kind == firehose.Commit || f.Kind == firehose.Sync || f.Active
	if admitted && r.choice != dismissed && t.filter.Discovers(r.did, e.Collections) {
		if r.track(Urgent) && (f.Kind == firehose.Account || r.number != 0) {
			t.announceHandle(r, "")
		}
		r.unchecked = false
	}
	switch {
	case !r.tracked && t.filter.mayHideSignal(e):
		c, err := openCommit(f)
		if err == nil && c.Data != emptyTree {
			r.suspect()
		}
		return err
	case !r.tracked:
	case f.Kind == firehose.Identity:
		t.announceHandle(r, f.Handle)
		if _, resolves := t.ix.deps.Identities.Get(r.did); !resolves && r.lane.Class == Audit {
			r.queueIn(Urgent, 0) // it may have been tombstoned
		}
	case f.Kind == firehose.Account:
		t.applyStanding(r, account.Standing{Inactive: !f.Active, Status: f.Status})
	default:
		return t.applyCommit(r, f, e.Unproved)
	}
	return nil
}

// applyStanding announces even a status that is only repeated, since a job may have heard otherwise in between.
func (t *txn) applyStanding(r *repo, s account.Standing) {
	was := r.Standing
	t.announceStanding(r, s)
	switch {
	case s.Inactive && s.Status != api.StatusDeleted:
		r.ticket++
		r.queueIn(Audit, t.ix.deps.Timing.Repeat)
	case s.Inactive:
		r.schedule(Urgent) // to confirm the deletion
	case was.Inactive:
		r.schedule(Urgent) // to catch up
		if r.stale() {
			r.queueIn(Urgent, t.refetchWait(r))
		}
	}
}
