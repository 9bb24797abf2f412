package index

import (
	"fmt"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

// repo is an account's state in the index.
type repo struct {
	did syntax.DID
	// number is 0 until it has an event.
	number uint32

	tracked bool
	choice  choice
	// unchecked is set until describeRepo has shown whether it has a signal.
	unchecked bool
	// refetch asks for a download although no commit need be missing: it has had
	// none, the filter has changed, or the operator said so.
	refetch bool
	// readable is set once there is something to serve.
	readable bool
	// partial is set while its host refuses to export it.
	partial bool
	account.Standing

	chain
	// epoch is the last id at which its revs were forgotten.
	epoch int64
	// records counts its stored records, bytes their size, and graves its deleted ones.
	records, bytes, graves int64

	// The ids of its latest events of these kinds, which replace earlier ones.
	identityID, accountID int64

	// ticket changes whenever a job under way must not finish as planned.
	ticket int64
	lane   Lane
	// dueMS is 0 if it is not queued.
	dueMS    int64
	attempts int64
	failure  api.Rejection

	refetches, republishes pace
}

// visible reports whether the stream carries the repo's records.
func (r *repo) visible() bool { return r.tracked && !r.Inactive }

// stale reports whether the records may differ from the tree at its head.
func (r *repo) stale() bool { return r.refetch || r.gap.open() }

// unwanted reports whether all that is left to do is to remove its records.
func (r *repo) unwanted() bool { return !r.tracked && !r.unchecked }

func (r *repo) encode() []byte {
	return make(codec.Writer, 0, 160).Uint(uint64(r.number)).Flags(r.tracked, r.unchecked, r.refetch, r.readable, r.partial, r.Inactive).
		Uint(uint64(r.choice)).Text(r.Status).Text(string(r.rev)).Text(string(r.head)).Bytes(r.data.Bytes()).
		Text(string(r.gap.after)).Text(string(r.gap.before)).Bytes(r.gap.data.Bytes()).
		Int(r.epoch).Int(r.records).Int(r.bytes).Int(r.graves).Int(r.identityID).Int(r.accountID).
		Int(r.ticket).Uint(uint64(r.lane.Class)).Uint(uint64(r.lane.Host)).Int(r.dueMS).Int(r.attempts).
		Int(r.failure.At).Text(r.failure.Reason).Text(r.failure.Detail).Text(r.failure.Source).
		Int(r.refetches.lastMS).Int(r.refetches.run).Int(r.republishes.lastMS).Int(r.republishes.run)
}

// loadRepo returns a blank repo if there is none.
func loadRepo(tx *kv.Tx, did syntax.DID) (repo, error) {
	r := repo{did: did}
	raw := tx.Get(repoSpace.did(did))
	if raw == nil {
		return r, nil
	}
	in := codec.NewReader(raw)
	r.number = uint32(in.Uint())
	in.Flags(&r.tracked, &r.unchecked, &r.refetch, &r.readable, &r.partial, &r.Inactive)
	r.choice, r.Status, r.rev, r.head, r.data = choice(in.Uint()), in.Text(), syntax.TID(in.Text()), syntax.TID(in.Text()), car.FromBytes(in.Bytes())
	r.gap = gap{syntax.TID(in.Text()), syntax.TID(in.Text()), car.FromBytes(in.Bytes())}
	r.epoch, r.records, r.bytes, r.graves, r.identityID, r.accountID = in.Int(), in.Int(), in.Int(), in.Int(), in.Int(), in.Int()
	r.ticket, r.lane, r.dueMS, r.attempts = in.Int(), Lane{Class(in.Uint() % classes), endpoint.ID(in.Uint())}, in.Int(), in.Int()
	r.failure = api.Rejection{At: in.Int(), Reason: in.Text(), Detail: in.Text(), Source: in.Text()}
	r.refetches, r.republishes = pace{in.Int(), in.Int()}, pace{in.Int(), in.Int()}
	if in.Err() != nil {
		return r, fmt.Errorf("reading the index's state of %s: %w", did, in.Err())
	}
	return r, nil
}

// known reports whether the repo is more than the owner of old events.
func (r *repo) known() bool {
	// While the stream calls it inactive, that must be remembered, to be taken back.
	return r.tracked || r.choice != undecided || r.Inactive || r.dueMS != 0
}

// save stores r, and keeps the totals and the queue in step with it.
func (t *txn) save(before, r *repo) {
	if *r == *before {
		return
	}
	if r.tracked && !before.tracked {
		t.Repos++
	} else if before.tracked && !r.tracked {
		t.Repos--
	}
	t.requeue(before, r)
	if r.known() || r.number != 0 {
		t.Put(repoSpace.did(r.did), r.encode())
	} else {
		t.Delete(repoSpace.did(r.did))
	}
}

// schedule queues the repo now, in place of any job under way.
func (r *repo) schedule(class Class) {
	r.ticket++
	r.attempts = 0
	r.queueIn(class, 0)
}

func (r *repo) queueIn(class Class, d time.Duration) {
	r.lane.Class, r.dueMS = class, time.Now().Add(d).UnixMilli()
}

// check has the repo compared with its PDS now, in this class or its own more pressing one.
func (r *repo) check(class Class) {
	if r.dueMS != 0 {
		class = min(class, r.lane.Class)
	}
	r.schedule(class)
}

// askIfBack has the PDS of an inactive repo that commits asked for its status. A
// download under way goes on, or a busy account would never finish one.
func (r *repo) askIfBack() {
	if r.lane.Class == Audit || r.head == "" { // with no head, it may be half purged
		r.schedule(Urgent)
	}
	r.lane.Class = Urgent
}

// resync has the repo fetched again.
func (r *repo) resync(class Class) {
	r.refetch = true
	r.check(class)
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

// suspect has an untracked repo asked whether it has a signal.
func (r *repo) suspect() {
	if r.choice != dismissed && !r.unchecked {
		r.unchecked = true
		r.schedule(Crawled)
	}
}

// untrack stops serving the repo at once. Its job then removes the records.
func (r *repo) untrack() {
	if r.tracked || r.unchecked {
		r.tracked, r.unchecked = false, false
		r.schedule(Urgent)
	}
}

// forget makes the repo take any rev, as if none had been seen.
func (t *txn) forget(r *repo) { r.chain, r.epoch, r.refetch = chain{}, t.LastID, true }
