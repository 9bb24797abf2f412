package index

import (
	"math/rand/v2"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// queueBucket is keyed by class, due time and DID. Every tracked repo is in it
// once: when it needs nothing, for its next audit.
const queueBucket store.Bucket = "index_queue"

const (
	// After maxAttempts failures a repo waits for its audit, or for a new commit.
	maxAttempts = 8

	// The crawl waits while this many of its repos are due, or queued at all.
	maxCrawlDue    = 10_000
	maxCrawlQueued = 1_000_000
)

// Class is a queue. Each is served beside the others, not behind them.
type Class uint8

// The classes, most pressing first.
const (
	// Urgent holds accounts that are live, or that the operator asked for.
	Urgent Class = iota
	// Crawled holds accounts that a crawl or a filter change brought.
	Crawled
	// Audit holds accounts whose rev is to be compared with their PDS's.
	Audit

	classes = 3
)

func queueKey(class Class, dueMS int64, did syntax.DID) []byte {
	return append(append([]byte{byte(class)}, codec.Key(uint64(dueMS))...), did...)
}

func (t *txn) requeue(before, r *repo) {
	if before.dueMS != 0 {
		t.Delete(queueBucket, queueKey(before.class, before.dueMS, r.did))
		t.Queued[before.class]--
	}
	if r.dueMS != 0 {
		t.Put(queueBucket, queueKey(r.class, r.dueMS, r.did), []byte{1})
		t.Queued[r.class]++
	}
}

func scanDue(tx *store.Tx, class Class, visit func(did []byte) bool) {
	now := uint64(time.Now().UnixMilli())
	for key := range tx.Scan(queueBucket, []byte{byte(class)}, nil) {
		if codec.KeyValue(key[1:]) > now || !visit(key[9:]) {
			return
		}
	}
}

// Job is the work that one repo needs. It ends with one of Apply, Purge, Settle,
// Fail and Defer, none of which has any effect if the repo has been queued anew.
type Job struct {
	DID   syntax.DID
	Class Class
	Rev   syntax.TID
	// Unwanted means that the repo only needs purging.
	Unwanted bool
	// Unchecked means that it is wanted only if it has a signal collection.
	Unchecked bool
	// Stale means that it must be fetched, whatever its rev.
	Stale    bool
	Inactive bool

	ticket int64
}

// Due returns up to limit jobs of a class that are due, earliest first.
func (ix *Index) Due(class Class, limit int, busy func(syntax.DID) bool) (jobs []Job, err error) {
	viewErr := ix.deps.DB.View(func(tx *store.Tx) error {
		scanDue(tx, class, func(did []byte) bool {
			if len(jobs) < limit && !busy(syntax.DID(did)) {
				var r repo
				r, err = loadRepo(tx, syntax.DID(did))
				jobs = append(jobs, Job{
					DID: r.did, Class: class, Rev: r.rev, Unwanted: !r.tracked && !r.unchecked,
					Unchecked: r.unchecked, Stale: r.stale, Inactive: r.Inactive, ticket: r.ticket,
				})
			}
			return len(jobs) < limit && err == nil
		})
		return err
	})
	return jobs, viewErr
}

// Backlogged reports whether the crawl should wait for the backfill.
func (ix *Index) Backlogged() bool {
	due := 0
	_ = ix.deps.DB.View(func(tx *store.Tx) error { // fails only once closed
		scanDue(tx, Crawled, func([]byte) bool { due++; return due < maxCrawlDue })
		return nil
	})
	return due >= maxCrawlDue || ix.state().Queued[Crawled] >= maxCrawlQueued
}

// step edits a job's repo, and reports false if the job has been overtaken.
func (ix *Index) step(job Job, change func(*txn, *repo) error) (current bool, err error) {
	err = ix.writeShared(func(t *txn) error {
		return t.edit(job.DID, func(r *repo) error {
			if current = r.ticket == job.ticket && r.dueMS != 0; !current {
				return nil
			}
			return change(t, r)
		})
	})
	return current, err
}

func (ix *Index) finish(job Job, change func(*txn, *repo) error) error {
	_, err := ix.step(job, change)
	return err
}

// rest queues a repo that needs nothing for its next audit.
func (ix *Index) rest(r *repo) {
	if !r.tracked {
		r.unchecked, r.dueMS = false, 0
		return
	}
	repeat := ix.deps.Timing.Repeat
	r.queueIn(Audit, repeat-rand.N(repeat/4))
}

func (ix *Index) retryPause(attempts int64) time.Duration {
	return task.Backoff(int(attempts), 2*ix.deps.Timing.Retry, 600*ix.deps.Timing.Retry)
}

// Checked records whether an unchecked repo has a signal. It reports whether
// the job goes on, to fetch the repo.
func (ix *Index) Checked(job Job, hasSignal bool) (fetch bool, err error) {
	current, err := ix.step(job, func(_ *txn, r *repo) error {
		switch r.unchecked = false; {
		case hasSignal || r.pinned:
			r.tracked, r.stale = true, r.stale || !r.tracked
			fetch = true
		case r.tracked:
			r.untrack()
		default:
			ix.rest(r)
		}
		return nil
	})
	return current && fetch, err
}

// Settle ends a job that needs no download: the repo is current, or inactive.
func (ix *Index) Settle(job Job, standing account.Standing) error {
	return ix.finish(job, func(t *txn, r *repo) error {
		if r.tracked {
			t.setStanding(r, standing)
		}
		t.takeHeld(r)
		r.attempts = 0
		ix.rest(r)
		return nil
	})
}

// Fail records why a job failed, and queues it again after at least wait.
func (ix *Index) Fail(job Job, failure api.Rejection, wait time.Duration) error {
	ix.failures.Add(1)
	return ix.finish(job, func(t *txn, r *repo) error {
		t.takeHeld(r)
		t.retry(r, failure, wait)
		return nil
	})
}

func (t *txn) retry(r *repo, failure api.Rejection, wait time.Duration) {
	r.failure = failure
	if r.attempts++; r.attempts >= maxAttempts {
		t.ix.rest(r)
	} else {
		r.queueIn(r.class, max(wait, t.ix.retryPause(r.attempts)))
	}
}

// Defer puts a job off through no fault of its repo.
func (ix *Index) Defer(job Job, wait time.Duration) error {
	return ix.finish(job, func(_ *txn, r *repo) error {
		r.queueIn(r.class, wait+rand.N(wait/4+1))
		return nil
	})
}
