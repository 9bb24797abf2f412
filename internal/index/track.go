package index

import (
	"context"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
)

// Resync has accounts fetched again, and returns those that are tracked.
func (ix *Index) Resync(dids []syntax.DID) (affected []syntax.DID, err error) {
	if err := ix.Ready(); err != nil {
		return nil, err
	}
	for chunk := range inChunks(dids) {
		err := ix.writeDurably(func(t *txn) error {
			return t.editEach(chunk, func(r *repo) {
				if r.tracked {
					r.resync(Urgent)
					affected = append(affected, r.did)
				}
			})
		})
		if err != nil {
			return nil, err
		}
	}
	return affected, nil
}

// ForgetRev makes the index take lower revs from an account, and fetches it again if it is tracked.
func (ix *Index) ForgetRev(did syntax.DID) error {
	// A commit that is still to be read would bring the old rev back.
	if err := ix.catchUp(context.Background(), ix.deps.Events.Head().Seq, ix.deps.Timing.Request); err != nil {
		return err
	}
	return ix.writeDurably(func(t *txn) error {
		return t.editEach([]syntax.DID{did}, func(r *repo) {
			if r.tracked {
				t.forget(r)
				r.resync(Urgent)
			}
		})
	})
}

// Offer durably queues the accounts on one page of a crawl. signalled says that
// they are known to have a signal.
func (ix *Index) Offer(listed []api.ListedRepo, signalled bool) error {
	return ix.writeDurably(func(t *txn) error {
		for _, item := range listed {
			did, err := syntax.ParseDID(item.DID)
			if err != nil || !t.filter.admits(did) {
				continue
			}
			if err := t.edit(did, func(r *repo) error { t.offer(r, item, signalled); return nil }); err != nil {
				return err
			}
		}
		return nil
	})
}

func (t *txn) offer(r *repo, item api.ListedRepo, signalled bool) {
	inactive := item.Active != nil && !*item.Active
	switch {
	case r.tracked:
		// The listing is only a hint: the job asks the account's PDS.
		if r.lane.Class == Audit && (syntax.TID(item.Rev) > r.head && !inactive || item.Active != nil && inactive != r.Inactive) {
			r.schedule(Crawled)
		}
	case r.choice == dismissed || inactive:
	case signalled || t.filter.Mode == api.ModeFull:
		r.track(Crawled)
	default:
		r.suspect()
	}
}

// Wants reports whether a relay that serves only tracked accounts passes an
// event. The index reads the log a moment later, so what follows a commit with
// a signal passes for a while without the account being tracked yet.
func (ix *Index) Wants(did syntax.DID, passedBefore bool, collections []string) bool {
	r, err := ix.peek(did)
	filter := ix.Filter()
	if err != nil || r.tracked {
		return true
	}
	if r.choice == dismissed || !filter.admits(did) {
		return false
	}
	if r.choice == pinned {
		return true
	}
	if filter.Discovers(did, collections) {
		ix.signalled.Add(did, time.Now())
		return true
	}
	// Until the index has read its signal, or has asked after it, all that marks such an account is that it passed.
	at, _ := ix.signalled.Get(did)
	return passedBefore && (time.Since(at) < time.Minute || r.unchecked || !ix.isReady())
}

// peek loads a repo without waiting for the index to be ready.
func (ix *Index) peek(did syntax.DID) (r repo, err error) {
	if ix.state().Migration != nil {
		return loadV1Repo(ix.deps.DB, did)
	}
	err = ix.store.View(func(tx *kv.Tx) (err error) {
		r, err = loadRepo(tx, did)
		return err
	})
	if err == nil && !ix.isReady() {
		r.choice, err = ix.storedChoice(did)
	}
	return r, err
}
