package index

import (
	"fmt"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const reposBucket store.Bucket = "index_repos"

// repo is an account's state in the index.
type repo struct {
	did syntax.DID

	tracked bool
	// pinned and dismissed record that the operator tracked or untracked it.
	pinned, dismissed bool
	// unchecked is set until describeRepo has shown whether it has a signal.
	unchecked bool
	// stale is set while the records may differ from the tree at data.
	stale bool
	account.Standing

	rev  syntax.TID
	data car.CID
	// wantRev is the newest rev that the firehose has shown.
	wantRev syntax.TID
	// records counts its stored records, and bytes their size.
	records, bytes int64
	// heldBytes is the size of the commits kept for after a download.
	heldBytes int64

	// The ids of its latest events of these kinds, which replace earlier ones.
	identityID, accountID int64

	// ticket changes whenever a job under way must not finish as planned.
	ticket int64
	class  Class
	// dueMS is 0 if it is not queued.
	dueMS    int64
	attempts int64
	failure  api.Rejection
}

// visible reports whether the stream carries the repo's records.
func (r *repo) visible() bool { return r.tracked && !r.Inactive }

func (r *repo) encode() []byte {
	return codec.Writer{}.Flags(r.tracked, r.pinned, r.dismissed, r.unchecked, r.stale, r.Inactive).Text(r.Status).
		Text(string(r.rev)).Bytes(r.data.Bytes()).Text(string(r.wantRev)).Int(r.records).Int(r.bytes).Int(r.heldBytes).
		Int(r.identityID).Int(r.accountID).Int(r.ticket).Uint(uint64(r.class)).Int(r.dueMS).Int(r.attempts).
		Int(r.failure.At).Text(r.failure.Reason).Text(r.failure.Detail).Text(r.failure.Source)
}

// loadRepo returns a blank repo if there is none.
func loadRepo(tx *store.Tx, did syntax.DID) (repo, error) {
	r := repo{did: did}
	raw := tx.Get(reposBucket, []byte(did))
	if raw == nil {
		return r, nil
	}
	in := codec.NewReader(raw)
	in.Flags(&r.tracked, &r.pinned, &r.dismissed, &r.unchecked, &r.stale, &r.Inactive)
	r.Status, r.rev, r.data, r.wantRev = in.Text(), syntax.TID(in.Text()), car.FromBytes(in.Bytes()), syntax.TID(in.Text())
	r.records, r.bytes, r.heldBytes = in.Int(), in.Int(), in.Int()
	r.identityID, r.accountID, r.ticket = in.Int(), in.Int(), in.Int()
	r.class, r.dueMS, r.attempts = Class(in.Uint()%classes), in.Int(), in.Int()
	r.failure = api.Rejection{At: in.Int(), Reason: in.Text(), Detail: in.Text(), Source: in.Text()}
	if in.Err() != nil {
		return r, fmt.Errorf("reading the index's state of %s: %w", did, in.Err())
	}
	return r, nil
}

// save stores r, and keeps the totals, the queue and the stream in step with it.
func (t *txn) save(before, r *repo) error {
	if *r == *before {
		return nil
	}
	if !before.visible() && r.visible() && before.records > 0 {
		// Consumers that read past its records meanwhile were not given them.
		if err := t.republish(r.did, "", republishAtOnce); err != nil {
			return err
		}
	}
	if r.tracked && !before.tracked {
		t.Repos++
	} else if before.tracked && !r.tracked {
		t.Repos--
	}
	if r.class != before.class || r.dueMS != before.dueMS {
		t.requeue(before, r)
	}
	// While the stream calls it inactive, that must be remembered, to be taken back.
	if r.tracked || r.pinned || r.dismissed || r.Inactive || r.dueMS != 0 {
		t.Put(reposBucket, []byte(r.did), r.encode())
	} else {
		t.Delete(reposBucket, []byte(r.did))
	}
	return nil
}

// schedule queues the repo now, in place of any job under way.
func (r *repo) schedule(class Class) {
	r.ticket++
	r.attempts = 0
	r.queueIn(class, 0)
}

func (r *repo) queueIn(class Class, d time.Duration) {
	r.class, r.dueMS = class, time.Now().Add(d).UnixMilli()
}

// resync has the repo fetched again.
func (r *repo) resync(class Class) {
	if r.dueMS != 0 {
		class = min(class, r.class)
	}
	r.stale = true
	r.schedule(class)
}

// track starts tracking, and reports whether that is a change.
func (r *repo) track(class Class) bool {
	if r.tracked {
		return false
	}
	r.tracked, r.unchecked = true, false
	r.resync(class)
	return true
}

// untrack stops serving the repo at once. Its job then removes the records.
func (r *repo) untrack() {
	if r.tracked || r.unchecked {
		r.tracked, r.unchecked = false, false
		r.schedule(Urgent)
	}
}
