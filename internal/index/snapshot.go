package index

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

// MaxRepoBytes is the largest repository that is fetched.
const MaxRepoBytes = 1 << 30

var (
	// ErrBehind means that an export is older than what the firehose had shown before it was asked for.
	ErrBehind    = errors.New("the PDS is behind")
	errOvertaken = errors.New("the job was overtaken")
)

// Fetching marks the start of a download.
func (ix *Index) Fetching(did syntax.DID) (done func()) {
	ix.fetching.Store(did, true)
	return func() { ix.fetching.Delete(did) }
}

// Apply makes the index equal a verified repository, apart from what later
// commits have changed, and emits the difference. After ErrBehind the job goes on.
func (ix *Index) Apply(ctx context.Context, job Job, snapshot *verify.Repo) error {
	commit := &snapshot.Commit
	d := newDiffer(ix, job, commit.Rev, func(t *txn, r *repo) bool {
		t.setStanding(r, account.Standing{})
		if !r.stale() && r.head > commit.Rev {
			t.rest(r)
			return false
		}
		// The commits up to the export's are in it, and may not be applied over it.
		if r.refetch = true; commit.Rev >= r.head {
			r.jump(commit.Rev, commit.Data)
		}
		return true
	})
	filter := ix.Filter()
	var scratch []byte
	err := snapshot.Walk(ctx, func(key []byte, cid car.CID) error {
		path := string(key)
		collection, rkey, _ := strings.Cut(path, "/")
		if !filter.collections.Allows(collection) {
			return nil
		}
		cbor, err := snapshot.Block(cid)
		if err != nil {
			return err
		}
		if firehose.CheckPath(path) != nil || keepable(cbor, &scratch) != nil {
			ix.skipped.Add(1)
			return nil //nolint:nilerr // a bad record costs only itself
		}
		return d.add(collection, item{rkey, contentOf(cid, cbor)})
	})
	behind := !job.gap.closedBy(commit.Rev, commit.Data)
	if err == nil {
		err = d.finish(func(t *txn, r *repo) {
			r.fill(commit.Rev, commit.Data)
			r.refetch, r.readable, r.partial = false, true, false
			r.refetches = refetchBackoff(ix.deps.Timing.Retry, r.records).done(r.refetches, time.Now())
			if behind = behind && r.gap.open(); !behind {
				r.attempts, r.failure = 0, api.Rejection{}
				t.rest(r)
				t.hurry(r)
			}
		})
	}
	if err != nil {
		return ignoreOvertaken(err)
	}
	if ix.backfilled.Add(1); behind {
		return fmt.Errorf("%w: it served rev %s, but the firehose has shown %s", ErrBehind, commit.Rev, job.gap.before)
	}
	return nil
}

// Purge removes a repo's records, and emits their deletion: either it is no
// longer tracked, or its PDS or its DID has confirmed that it is deleted.
func (ix *Index) Purge(job Job) error {
	d := newDiffer(ix, job, job.head, func(t *txn, r *repo) bool {
		if r.heardSince(job) {
			return false
		}
		if r.tracked {
			t.setStanding(r, account.Standing{Inactive: true, Status: api.StatusDeleted})
		}
		t.forget(r)
		r.readable, r.partial = false, false
		return true
	})
	return ignoreOvertaken(d.finish(func(t *txn, r *repo) {
		t.retract(r.identityID)
		t.forget(r)
		r.identityID, r.attempts = 0, 0
		t.rest(r)
	}))
}

func ignoreOvertaken(err error) error {
	if errors.Is(err, errOvertaken) {
		return nil
	}
	return err
}
