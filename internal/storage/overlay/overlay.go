// Package overlay holds changes to a bucket in memory until a checkpoint saves
// them in one sorted batch. Everything else is read from the database, whose
// pages the operating system caches, so memory does not grow with the bucket.
package overlay

import (
	"iter"
	"slices"
	"strings"
	"sync"

	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// Bucket is a stored bucket with its unsaved changes.
type Bucket struct {
	db     *store.DB
	stored Stored

	// mu is held for one key at a time, so that no reader keeps a writer waiting.
	mu            sync.RWMutex
	dirty, saving *layer
}

// New returns an overlay with no changes.
func New(db *store.DB, name store.Bucket) *Bucket { return Over(db, Plain(name)) }

// Over is New for values that are stored in another form.
func Over(db *store.DB, stored Stored) *Bucket {
	return &Bucket{db: db, stored: stored, dirty: newLayer(0), saving: newLayer(0)}
}

// Set changes a key. A nil value deletes it.
func (b *Bucket) Set(key string, value []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.dirty.set(key, value)
}

// Unsaved returns a key's change, if it has one that may not be in the database yet.
func (b *Bucket) Unsaved(key string) (value []byte, changed bool) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if value, changed = b.dirty.values[key]; !changed {
		value, changed = b.saving.values[key]
	}
	return value, changed
}

// Read calls use with the key's value, if it has one. use must not keep it.
func (b *Bucket) Read(key string, use func(value []byte) error) error {
	value, changed := b.Unsaved(key)
	if !changed {
		return b.db.View(func(tx *store.Tx) error {
			if value := b.stored.Get(tx, key); value != nil {
				return use(value)
			}
			return nil
		})
	}
	if value == nil {
		return nil
	}
	return use(value)
}

// Keys returns, in order, up to limit keys that have the prefix and sort after
// after. Its cost follows from limit, and not from the number of changes.
func (b *Bucket) Keys(prefix, after string, limit int) ([]string, error) {
	b.mu.RLock()
	layers, added := [...]*layer{b.dirty, b.saving}, [...][]string{b.dirty.added, b.saving.added}
	b.mu.RUnlock()
	// These layers stay true whatever a checkpoint does meanwhile.
	deleted := func(key string) bool {
		b.mu.RLock()
		defer b.mu.RUnlock()
		for _, l := range layers {
			if value, changed := l.values[key]; changed {
				return value == nil
			}
		}
		return false
	}

	// The first keys of all are among the first of each list.
	var keys []string
	take := func(list iter.Seq[string]) {
		n := 0
		for key := range list {
			if n == limit || !strings.HasPrefix(key, prefix) {
				return
			}
			if !deleted(key) {
				keys, n = append(keys, key), n+1
			}
		}
	}
	from := max(prefix, after+"\x00")
	for i, l := range layers {
		for _, list := range l.from(added[i], from) {
			take(slices.Values(list))
		}
	}
	err := b.db.View(func(tx *store.Tx) error {
		for _, list := range b.stored.Keys(tx, from) {
			take(list)
		}
		return nil
	})
	slices.Sort(keys)
	keys = slices.Compact(keys)
	return keys[:min(limit, len(keys))], err
}

// Dirty returns the number of unsaved changes.
func (b *Bucket) Dirty() int {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return len(b.dirty.values)
}

// Freeze sets the changes so far aside for Save. Thaw must follow before the next Freeze.
func (b *Bucket) Freeze() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.saving, b.dirty = b.dirty, newLayer(len(b.dirty.values))
}

// Save writes the frozen changes.
func (b *Bucket) Save(tx *store.Tx) {
	for _, key := range slices.Sorted(slices.Values(b.saving.added)) {
		b.stored.Set(tx, key, b.saving.values[key])
	}
}

// Thaw forgets the frozen changes if they were saved, and takes them back if not.
func (b *Bucket) Thaw(saved bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !saved {
		for key, value := range b.dirty.values {
			b.saving.set(key, value)
		}
		b.dirty = b.saving
	}
	b.saving = newLayer(0)
}
