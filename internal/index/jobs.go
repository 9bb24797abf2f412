package index

import (
	"math/rand/v2"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// After maxAttempts failures a repo waits for its audit, or for a new commit.
const maxAttempts = 8

// Job is the work that one repo needs. It ends with one of Apply, Purge, Settle,
// Move, Fail and Defer, none of which has any effect if the repo has been queued anew.
type Job struct {
	DID syntax.DID
	Lane
	// Rev is the commit up to which the index lacks none.
	Rev syntax.TID
	// Attempts counts the failures in a row before this job.
	Attempts int64
	// Reason is why the last of them failed.
	Reason string
	// Unwanted means that the repo only needs purging.
	Unwanted bool
	// Unchecked means that it is wanted only if it has a signal collection.
	Unchecked bool
	// Stale means that it must be fetched, whatever its rev.
	Stale    bool
	Inactive bool
	// Seen means that something signed by the account has been verified.
	Seen bool

	ticket, accountID int64
	head              syntax.TID
	gap               gap
}

func (r *repo) job() Job {
	return Job{
		DID: r.did, Lane: r.lane, Rev: r.rev, Attempts: r.attempts, Reason: r.failure.Reason, Unwanted: r.unwanted(), Unchecked: r.unchecked,
		Stale: r.stale(), Inactive: r.Inactive, Seen: r.head != "" || r.records > 0,
		ticket: r.ticket, accountID: r.accountID, head: r.head, gap: r.gap,
	}
}

// heardSince reports whether the firehose has shown a commit or a status since the
// job began. A refusal may then be the older word, so the job is left to run again.
func (r *repo) heardSince(job Job) bool { return r.head != job.head || r.accountID != job.accountID }

// step edits a job's repo, and reports false if the job has been overtaken.
func (ix *Index) step(job Job, change func(*txn, *repo) error) (current bool, err error) {
	err = ix.write(func(t *txn) error {
		return t.edit(job.DID, func(r *repo) error {
			if current = r.ticket == job.ticket && r.dueMS != 0; !current {
				return nil
			}
			return change(t, r)
		})
	})
	return current, err
}

func (ix *Index) finish(job Job, change func(*txn, *repo)) error {
	_, err := ix.step(job, func(t *txn, r *repo) error { change(t, r); return nil })
	return err
}

// rest queues a repo for its next audit, or if it is not tracked, for the removal of what is left.
func (t *txn) rest(r *repo) {
	if !r.tracked {
		if r.unchecked, r.dueMS = false, 0; r.records > 0 || r.head != "" || r.identityID != 0 {
			r.schedule(Urgent)
		}
		return
	}
	repeat := t.ix.deps.Timing.Repeat
	r.queueIn(Audit, repeat-rand.N(repeat/4))
}

// hurry moves up a live repo that needs a download, without disturbing one under way.
func (t *txn) hurry(r *repo) {
	switch {
	case !r.stale() || !r.visible():
	case r.lane.Class != Audit:
		r.lane.Class = Urgent
	case r.partial:
		// Its host is likely to refuse for good, so the pauses grow until the audit comes first.
		pause := task.Backoff(int(r.attempts), 2*t.ix.deps.Timing.Retry, t.ix.deps.Timing.Repeat)
		if due := time.Unix(r.failure.At, 0).Add(pause).UnixMilli(); r.dueMS > due+pause.Milliseconds() {
			r.dueMS = due
		}
	default:
		r.queueIn(Urgent, t.refetchWait(r))
	}
}

func (t *txn) refetchWait(r *repo) time.Duration {
	wait := refetchBackoff(t.ix.deps.Timing.Retry, r.records).wait(r.refetches, time.Now())
	if r.attempts > 0 {
		wait = max(wait, t.ix.retryPause(r.attempts))
	}
	return wait
}

func (ix *Index) retryPause(attempts int64) time.Duration {
	return task.Backoff(int(attempts), 2*ix.deps.Timing.Retry, 600*ix.deps.Timing.Retry)
}

// Checked records whether an unchecked repo has a signal. It reports whether
// the job goes on, to fetch the repo.
func (ix *Index) Checked(job Job, hasSignal bool) (fetch bool, err error) {
	err = ix.finish(job, func(t *txn, r *repo) {
		signalled := !r.unchecked // by a commit, since the job began
		switch r.unchecked = false; {
		case hasSignal || signalled || r.choice == pinned:
			r.tracked, r.refetch = true, r.refetch || !r.tracked
			fetch = true
		case r.tracked:
			r.untrack()
		default:
			t.rest(r)
		}
	})
	return fetch, err
}

// Settle ends a job that needs no download: the repo is current, or inactive.
func (ix *Index) Settle(job Job, standing account.Standing) error {
	return ix.finish(job, func(t *txn, r *repo) {
		if standing.Inactive && r.heardSince(job) {
			return
		}
		if r.tracked {
			t.setStanding(r, standing)
		}
		if r.attempts = 0; !r.stale() {
			r.failure, r.partial = api.Rejection{}, false
		}
		t.rest(r)
		t.hurry(r) // for a gap that has opened meanwhile
	})
}

// Move puts a job in the lane of the host that it turns out to need.
func (ix *Index) Move(job Job, host endpoint.ID) error {
	return ix.finish(job, func(_ *txn, r *repo) { r.lane.Host = host })
}

// Failure is why a job failed.
type Failure struct {
	api.Rejection
	// Wait is the least time before the next try.
	Wait time.Duration
	// Refused means that the host does not export the repo, which makes it partial.
	Refused bool
	// Denied means that the directory does not know the DID. Its tries are counted apart from earlier failures.
	Denied bool
}

// Fail records why a job failed, and queues it again.
func (ix *Index) Fail(job Job, failure Failure) error {
	ix.failures.Add(1)
	return ix.finish(job, func(t *txn, r *repo) {
		if failure.Denied && r.failure.Reason != failure.Reason {
			r.attempts = 0
		}
		if r.failure, r.partial = failure.Rejection, failure.Refused; r.partial {
			r.readable, r.refetch = true, true
		}
		if r.attempts++; r.attempts >= maxAttempts {
			t.rest(r)
		} else {
			r.queueIn(r.lane.Class, max(failure.Wait, ix.retryPause(r.attempts)))
		}
	})
}

// Defer puts a job off through no fault of its repo.
func (ix *Index) Defer(job Job, wait time.Duration) error {
	return ix.finish(job, func(_ *txn, r *repo) { r.queueIn(r.lane.Class, wait+rand.N(wait/4+1)) })
}
