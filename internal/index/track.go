package index

import (
	"slices"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// Track tracks accounts whatever their collections, and returns those that were not tracked.
func (ix *Index) Track(dids []syntax.DID) ([]syntax.DID, error) {
	for _, did := range dids {
		if !ix.Filter().admits(did) {
			return nil, api.Conflict("%s is excluded by the filter, or is in another shard", did)
		}
	}
	return ix.editEach(dids, func(r *repo) bool {
		r.pinned, r.dismissed = true, false
		return r.track(Urgent)
	})
}

// Untrack removes accounts and keeps them from being discovered again. It
// returns those that were tracked.
func (ix *Index) Untrack(dids []syntax.DID) ([]syntax.DID, error) {
	return ix.editEach(dids, func(r *repo) bool {
		tracked := r.tracked
		r.pinned, r.dismissed = false, true
		r.untrack()
		return tracked
	})
}

// Resync has accounts fetched again, and returns those that are tracked.
func (ix *Index) Resync(dids []syntax.DID) ([]syntax.DID, error) {
	return ix.editEach(dids, func(r *repo) bool {
		if r.tracked {
			r.resync(Urgent)
		}
		return r.tracked
	})
}

func (ix *Index) editEach(dids []syntax.DID, change func(*repo) bool) (affected []syntax.DID, err error) {
	// In order, since bbolt splits pages only at commit, and inserting anywhere else is slow.
	dids = slices.Compact(slices.Sorted(slices.Values(dids)))
	for chunk := range slices.Chunk(dids, sweepChunk) {
		err := ix.write(func(t *txn) error {
			for _, did := range chunk {
				err := t.edit(did, func(r *repo) error {
					if change(r) {
						affected = append(affected, did)
					}
					return nil
				})
				if err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return affected, nil
}

// Offer queues the accounts on one page of a crawl, and saves the crawl's
// progress with them. signalled says that they are known to have a signal.
func (ix *Index) Offer(listed []api.ListedRepo, signalled bool, progress func(*store.Tx)) error {
	return ix.write(func(t *txn) error {
		for _, item := range listed {
			did, err := syntax.ParseDID(item.DID)
			if err != nil || !t.filter.admits(did) {
				continue
			}
			if err := t.edit(did, func(r *repo) error { t.offer(r, item, signalled); return nil }); err != nil {
				return err
			}
		}
		progress(t.Tx)
		return nil
	})
}

func (t *txn) offer(r *repo, item api.ListedRepo, signalled bool) {
	inactive := item.Active != nil && !*item.Active
	switch {
	case r.tracked:
		// The listing is only a hint: the job asks the account's PDS.
		if r.class == Audit && (syntax.TID(item.Rev) > r.rev && !inactive || item.Active != nil && inactive != r.Inactive) {
			r.schedule(Crawled)
		}
	case r.dismissed || inactive:
	case signalled || t.filter.Mode == api.ModeFull:
		r.track(Crawled)
	case r.dueMS == 0:
		r.unchecked = true
		r.schedule(Crawled)
	}
}

// Wants reports whether a relay that serves only tracked accounts passes an
// event. The index reads the log a moment later, so what follows a commit with
// a signal passes for a while without the account being tracked yet.
func (ix *Index) Wants(did syntax.DID, passedBefore bool, collections []string) bool {
	var r repo
	err := ix.deps.DB.View(func(tx *store.Tx) (err error) {
		r, err = loadRepo(tx, did)
		return err
	})
	filter := ix.Filter()
	if err != nil || r.tracked {
		return true
	}
	if r.dismissed || !filter.admits(did) {
		return false
	}
	if filter.Discovers(did, collections) {
		ix.signalled.Add(did, time.Now())
		return true
	}
	at, _ := ix.signalled.Get(did)
	return passedBefore && time.Since(at) < time.Minute
}
