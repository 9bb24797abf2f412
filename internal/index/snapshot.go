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
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// A repository is applied in chunks of at most this size, each atomic with its
// events, so that a large one holds neither memory nor the write lock.
const (
	chunkRecords = 5000
	chunkBytes   = 8 << 20
)

// MaxRepoBytes is the largest repository that is fetched.
const MaxRepoBytes = 1 << 30

var errOvertaken = errors.New("the job was overtaken")

// Fetching marks the start of a download. Until done is called, the account's
// live commits are kept, to be applied after it.
func (ix *Index) Fetching(did syntax.DID) (done func()) {
	ix.fetching.Store(did, true)
	return func() { ix.fetching.Delete(did) }
}

// differ turns a repo's stored records into those of a snapshot, given in order.
type differ struct {
	ix  *Index
	job Job
	rev syntax.TID
	// standing is what the repo's PDS has just shown.
	standing account.Standing
	// done is the last path that has been dealt with.
	done  string
	chunk []change
	bytes int
}

// Apply makes the index equal a verified repository, and emits the difference.
func (ix *Index) Apply(ctx context.Context, job Job, snapshot *verify.Repo) error {
	d := &differ{ix: ix, job: job, rev: snapshot.Commit.Rev}
	filter := ix.Filter()
	var scratch []byte
	err := snapshot.Walk(ctx, func(key []byte, cid car.CID) (err error) {
		c := change{path: string(key), cid: cid}
		if collection, _, _ := strings.Cut(c.path, "/"); !filter.collections.Allows(collection) {
			return nil
		}
		if c.cbor, err = snapshot.Block(cid); err != nil {
			return err
		}
		if firehose.CheckPath(c.path) != nil || keepable(c.cbor, &scratch) != nil {
			ix.skipped.Add(1)
			return nil //nolint:nilerr // a bad record costs only itself
		}
		d.chunk, d.bytes = append(d.chunk, c), d.bytes+len(c.cbor)
		if len(d.chunk) < chunkRecords && d.bytes < chunkBytes {
			return nil
		}
		return d.flush(nil)
	})
	if err == nil {
		err = d.flush(func(t *txn, r *repo) error { return t.synced(r, &snapshot.Commit) })
	}
	if err == nil {
		ix.backfilled.Add(1)
	}
	return ignoreOvertaken(err)
}

func (t *txn) synced(r *repo, commit *verify.Commit) error {
	attempts := r.attempts
	r.rev, r.data, r.stale, r.attempts, r.failure = commit.Rev, commit.Data, false, 0, api.Rejection{}
	t.ix.rest(r)
	if err := t.applyHeld(r); err != nil {
		return err
	}
	if r.rev < r.wantRev {
		r.stale, r.attempts, r.class = true, attempts, Urgent
		detail := fmt.Sprintf("the PDS served rev %s, but the firehose has shown %s", r.rev, r.wantRev)
		t.retry(r, api.Rejection{At: time.Now().Unix(), Reason: "behind", Detail: detail}, 0)
	}
	return nil
}

// Purge removes a repo's records, and emits their deletion: either it is no
// longer tracked, or its PDS has confirmed that it is deleted.
func (ix *Index) Purge(job Job) error {
	d := &differ{ix: ix, job: job, rev: job.Rev, standing: account.Standing{Inactive: true, Status: api.StatusDeleted}}
	return ignoreOvertaken(d.flush(func(t *txn, r *repo) error {
		t.takeHeld(r)
		t.retract(r.identityID)
		r.rev, r.data, r.wantRev, r.identityID, r.attempts = "", car.CID{}, "", 0, 0
		ix.rest(r)
		return nil
	}))
}

func ignoreOvertaken(err error) error {
	if errors.Is(err, errOvertaken) {
		return nil
	}
	return err
}

// flush writes the chunk, and removes the stored records that lie among its
// own. Given last, it removes all that follow them too, and ends with last.
func (d *differ) flush(last func(*txn, *repo) error) error {
	for more := true; more; {
		var (
			done     string
			outdated bool
		)
		current, err := d.ix.step(d.job, func(t *txn, r *repo) error {
			if r.tracked {
				t.setStanding(r, d.standing)
			}
			// A repo whose chain is whole takes live commits during a download, and may be ahead of it.
			if outdated = r.visible() && !r.stale && r.rev > d.rev; outdated {
				d.ix.rest(r)
				return nil
			}
			r.stale = true
			var changes []change
			changes, done, more = d.withRemovals(t.Tx, last != nil)
			t.Pack(recordsBucket)
			for _, c := range changes {
				if err := t.apply(r, c, d.rev, false); err != nil {
					return err
				}
			}
			if more || last == nil {
				return nil
			}
			return last(t, r)
		})
		if err != nil {
			return err
		}
		if !current || outdated {
			return errOvertaken
		}
		for d.done = done; len(d.chunk) > 0 && d.chunk[0].path <= done; {
			d.chunk = d.chunk[1:]
		}
	}
	d.chunk, d.bytes = nil, 0
	return nil
}

// withRemovals merges the chunk with removals of the stored paths that it
// lacks. If those are many it stops early, at the path done, and reports more.
func (d *differ) withRemovals(tx *store.Tx, toEnd bool) (changes []change, done string, more bool) {
	prefix, rest := joinKey(d.job.DID, ""), d.chunk
	for key := range tx.Scan(recordsBucket, prefix, append(joinKey(d.job.DID, d.done), 0)) {
		path := string(key[len(prefix):])
		for len(rest) > 0 && rest[0].path < path {
			changes, rest = append(changes, rest[0]), rest[1:]
		}
		switch {
		case len(rest) > 0 && rest[0].path == path:
			changes, rest = append(changes, rest[0]), rest[1:]
			continue
		case len(rest) == 0 && !toEnd:
		default:
			if changes = append(changes, change{path: path}); len(changes) < 2*chunkRecords {
				continue
			}
			return changes, path, true
		}
		break
	}
	if changes, done = append(changes, rest...), d.done; len(changes) > 0 {
		done = changes[len(changes)-1].path
	}
	return changes, done, false
}
