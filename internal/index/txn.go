package index

import (
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
)

// state is the index's own progress and totals. What it points to is shared
// between transactions, so it is replaced and never changed.
type state struct {
	// Version is the store's format, which is that of the database.
	Version int `json:"version"`
	// Position is the last seq of the log that has been applied.
	Position       int64          `json:"position"`
	LastID         int64          `json:"last_id"`
	LastRepo       uint32         `json:"last_repo"`
	LastCollection uint32         `json:"last_collection"`
	Repos          int64          `json:"repos"`
	Records        int64          `json:"records"`
	Queued         [classes]int64 `json:"queued"`
	// Withdrawn changes whenever an event leaves the stream or is withheld.
	Withdrawn int64  `json:"withdrawn"`
	Sweep     *sweep `json:"sweep,omitempty"`
	// ScrubbedMS is when the last scrub that finished began.
	ScrubbedMS int64 `json:"scrubbed_ms"`

	Links linkState `json:"links,omitzero"`

	// Origin is that of the database's link, and Revision the one that the repos reflect.
	Origin    int64      `json:"origin"`
	Revision  int64      `json:"revision,omitempty"`
	Migration *migration `json:"migration,omitempty"`
	// Loss changes whenever accounts that should be tracked may have been missed.
	Loss int64 `json:"loss,omitempty"`
	// Void holds the ids that a store which this one replaced may have given out.
	Void []idRange `json:"void,omitempty"`
}

// meta is a JSON value in metaSpace.
type meta[T any] string

const storedState meta[state] = "state"

func (m meta[T]) get(tx *kv.Tx) (value T, err error) {
	if raw := tx.Get(metaSpace.text(string(m))); raw != nil {
		if err := json.Unmarshal(raw, &value); err != nil {
			return value, fmt.Errorf("reading the index's %s: %w", string(m), err)
		}
	}
	return value, nil
}

// put writes nothing if the value is unchanged.
func (m meta[T]) put(tx *kv.Tx, was, is T) error {
	before, _ := json.Marshal(was) // it fails as the next would
	after, err := json.Marshal(is)
	if !bytes.Equal(before, after) {
		tx.Put(metaSpace.text(string(m)), after)
	}
	return err
}

func (ix *Index) state() state { return *ix.current.Load() }

// txn is a write transaction with the index's state loaded.
type txn struct {
	*kv.Tx
	state
	ix     *Index
	filter *Filter
	// skipped counts the records that could not be kept.
	skipped int64
	// resent counts the records that it has sent again at once, and resentBytes their size.
	resent, resentBytes int64
	scratch             []byte

	// These gather what many steps change, to be written once.
	numbered map[string]uint32
	counts   map[shelf]*count
	moves    map[Lane]laneState
	soiled   map[uint32]bool
	linking  *linkChanges
}

// write runs fn in a transaction, which a crash may undo unless a sync follows.
func (ix *Index) write(fn func(*txn) error) error {
	return ix.store.Update(func(tx *kv.Tx) error {
		was := ix.state()
		t := &txn{
			Tx: tx, state: was, ix: ix, filter: ix.Filter(),
			numbered: map[string]uint32{}, counts: map[shelf]*count{}, moves: map[Lane]laneState{}, soiled: map[uint32]bool{},
		}
		t.Position = max(t.Position, ix.position.Load())
		if t.Links.On {
			t.linking = &linkChanges{tallies: map[uint32]tally{}, covers: map[uint32]cover{}}
		}
		if err := fn(t); err != nil {
			return err
		}
		t.saveCounts()
		t.saveLanes()
		t.saveSoiled()
		t.saveLinks()
		tx.Applied = func() {
			t.applyLinks(was.Links)
			ix.current.Store(new(t.state))
			ix.skipped.Add(t.skipped)
			ix.lanes.apply(t.moves)
			if t.LastID != was.LastID {
				ix.changed.Broadcast()
			}
			if t.Loss != was.Loss {
				ix.scopeChanged.Broadcast()
			}
		}
		return storedState.put(tx, was, t.state)
	})
}

// writeDurably is write for what is about to be acknowledged.
func (ix *Index) writeDurably(fn func(*txn) error) error {
	if err := ix.write(fn); err != nil {
		return err
	}
	return ix.store.Sync()
}

// edit loads a repo, lets change edit it, and saves it.
func (t *txn) edit(did syntax.DID, change func(*repo) error) error {
	r, err := loadRepo(t.Tx, did)
	if err != nil {
		return err
	}
	before := r
	if err := change(&r); err != nil {
		return err
	}
	t.reintroduce(&before, &r)
	if !before.visible() && r.visible() && before.records > 0 {
		// Consumers that read past its records meanwhile were not given them.
		if err := t.republish(&r); err != nil {
			return err
		}
	}
	if before.visible() && !r.visible() {
		t.Withdrawn++
	}
	t.fitCover(&r)
	t.save(&before, &r)
	return nil
}

// editEach is edit for changes that cannot fail.
func (t *txn) editEach(dids []syntax.DID, change func(*repo)) error {
	for _, did := range dids {
		if err := t.edit(did, func(r *repo) error { change(r); return nil }); err != nil {
			return err
		}
	}
	return nil
}
