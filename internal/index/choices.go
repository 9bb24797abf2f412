package index

import (
	"context"
	"slices"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// choicesBucket maps a DID to the operator's choice. Its repo has a copy.
const choicesBucket store.Bucket = "index_choices"

// A request for no more than fewAccounts goes ahead of those that named many.
const fewAccounts = 10

// choice is what the operator said of an account.
type choice byte

const (
	undecided choice = iota
	pinned
	dismissed
)

func choiceIn(raw []byte) choice {
	if len(raw) == 0 {
		return undecided
	}
	return choice(raw[0])
}

func (ix *Index) storedChoice(did syntax.DID) (c choice, err error) {
	err = ix.deps.DB.View(func(tx *store.Tx) error { c = choiceIn(tx.Get(choicesBucket, []byte(did))); return nil })
	return c, err
}

// Track tracks accounts whatever their collections, and returns those that were not tracked.
func (ix *Index) Track(dids []syntax.DID) ([]syntax.DID, error) {
	for _, did := range dids {
		if !ix.Filter().admits(did) {
			return nil, api.Conflict("%s is excluded by the filter, or is in another shard", did)
		}
	}
	return ix.choose(dids, pinned)
}

// Untrack removes accounts and keeps them from being discovered again. It
// returns those that were tracked.
func (ix *Index) Untrack(dids []syntax.DID) ([]syntax.DID, error) { return ix.choose(dids, dismissed) }

func (ix *Index) choose(dids []syntax.DID, c choice) (affected []syntax.DID, err error) {
	if err := ix.Ready(); err != nil {
		return nil, err
	}
	ix.choiceMu.Lock()
	defer ix.choiceMu.Unlock()
	for chunk := range inChunks(dids) {
		was, is, err := ix.saveChoices(chunk, c)
		if err != nil {
			return nil, err
		}
		err = ix.write(func(t *txn) error {
			if t.Revision == was {
				t.Revision = is
			}
			return t.editEach(chunk, func(r *repo) {
				if t.obey(r, c) {
					if affected = append(affected, r.did); len(dids) <= fewAccounts {
						r.dueMS = 1
					}
				}
			})
		})
		if err != nil {
			return nil, err
		}
	}
	return affected, nil
}

// inChunks sorts, since bbolt splits pages only at commit, and inserting anywhere else is slow.
func inChunks(dids []syntax.DID) func(func([]syntax.DID) bool) {
	return slices.Chunk(slices.Compact(slices.Sorted(slices.Values(dids))), sweepChunk)
}

// saveChoices returns the link's revision before and after.
func (ix *Index) saveChoices(dids []syntax.DID, c choice) (was, is int64, err error) {
	if err := ix.Err(); err != nil {
		return 0, 0, err
	}
	err = ix.deps.DB.Update(func(tx *store.Tx) error {
		l, _, err := links.Get(tx, linkKey)
		was, is = l.Revision, max(l.Revision+1, time.Now().UnixMicro())
		l.Revision = is
		links.Put(tx, linkKey, l)
		for _, did := range dids {
			tx.Put(choicesBucket, []byte(did), []byte{byte(c)})
		}
		return err
	})
	return was, is, err
}

// obey reports whether the choice starts or ends the repo's tracking.
func (t *txn) obey(r *repo, c choice) bool {
	tracked := r.tracked
	if r.choice = c; c == dismissed {
		r.untrack()
	} else if t.filter.admits(r.did) {
		r.track(Urgent)
	}
	return r.tracked != tracked
}

// reflectChoices applies every choice again if the store has missed some, or has others.
func (ix *Index) reflectChoices(ctx context.Context) error {
	ix.choiceMu.Lock()
	defer ix.choiceMu.Unlock()
	l, err := links.Load(ix.deps.DB, linkKey)
	if err != nil || l.Revision == ix.state().Revision {
		return err
	}
	for after := syntax.DID(""); ctx.Err() == nil; {
		var dids []syntax.DID
		choices := map[syntax.DID]choice{}
		err := ix.deps.DB.View(func(tx *store.Tx) error {
			for did, raw := range tx.Scan(choicesBucket, nil, successor([]byte(after))) {
				after = syntax.DID(did)
				if dids, choices[after] = append(dids, after), choiceIn(raw); len(dids) == sweepChunk {
					break
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		err = ix.write(func(t *txn) error {
			if len(dids) == 0 {
				t.Revision = l.Revision
				t.startSweep(sweep{Choices: true})
			}
			return t.editEach(dids, func(r *repo) { t.obey(r, choices[r.did]) })
		})
		if err != nil || len(dids) == 0 {
			return err
		}
	}
	return ctx.Err()
}
