package cursor

import (
	"fmt"
	"sync"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/overlay"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const bucket store.Bucket = "cursors"

// Table holds every source's tracker. A cursor outlives its source.
type Table struct {
	// Overlay is what a checkpoint saves, after calling Stage.
	Overlay *overlay.Bucket

	mu   sync.Mutex
	rows map[endpoint.ID]*row
}

type row struct {
	Tracker
	staged Position
}

// Open loads the stored cursors.
func Open(db *store.DB) (*Table, error) {
	t := &Table{Overlay: overlay.New(db, bucket), rows: map[endpoint.ID]*row{}}
	return t, db.View(func(tx *store.Tx) error {
		for key, value := range tx.Scan(bucket, nil, nil) {
			r := codec.NewReader(value)
			p := Read(&r)
			if r.Err() != nil {
				return fmt.Errorf("reading cursors: %w", r.Err())
			}
			t.rows[endpoint.ID(codec.KeyValue(key))] = &row{Tracker: Tracker{last: p}, staged: p}
		}
		return nil
	})
}

// Tracker returns a source's tracker.
func (t *Table) Tracker(source endpoint.ID) *Tracker {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.rows[source] == nil {
		t.rows[source] = new(row)
	}
	return &t.rows[source].Tracker
}

// Stage copies the safe positions that have changed to the overlay.
func (t *Table) Stage() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for source, r := range t.rows {
		if p := r.Safe(); p != r.staged {
			r.staged = p
			t.Overlay.Set(string(codec.Key(uint64(source))), p.Append(nil))
		}
	}
}
