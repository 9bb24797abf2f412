// Package overlay holds changes to a bucket in memory until a checkpoint saves
// them in one sorted batch. Everything else is read from the database, whose
// pages the operating system caches, so memory does not grow with the bucket.
package overlay

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// changes maps a key to its value, or to nil for a deletion.
type changes map[string][]byte

// Bucket is a stored bucket with its unsaved changes.
type Bucket struct {
	db   *store.DB
	name store.Bucket

	mu     sync.RWMutex
	dirty  changes
	saving changes
}

// New returns an overlay with no changes.
func New(db *store.DB, name store.Bucket) *Bucket {
	return &Bucket{db: db, name: name, dirty: changes{}}
}

// Set changes a key. A nil value deletes it.
func (b *Bucket) Set(key string, value []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.dirty[key] = value
}

// Unsaved returns a key's change, if it has one that may not be in the database yet.
func (b *Bucket) Unsaved(key string) (value []byte, changed bool) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if value, changed = b.dirty[key]; !changed {
		value, changed = b.saving[key]
	}
	return value, changed
}

// Read calls use with the key's value, if it has one. use must not keep it.
func (b *Bucket) Read(key string, use func(value []byte) error) error {
	value, changed := b.Unsaved(key)
	if !changed {
		return b.db.View(func(tx *store.Tx) error {
			if value := tx.Get(b.name, []byte(key)); value != nil {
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

// Keys returns, in order, up to limit keys that have the prefix and sort after after.
func (b *Bucket) Keys(prefix, after string, limit int) ([]string, error) {
	present := map[string]bool{}
	b.mu.RLock()
	for _, layer := range []changes{b.saving, b.dirty} {
		for key, value := range layer {
			if key > after && strings.HasPrefix(key, prefix) {
				present[key] = value != nil
			}
		}
	}
	b.mu.RUnlock()

	var keys []string
	err := b.db.View(func(tx *store.Tx) error {
		for key := range tx.Scan(b.name, []byte(prefix), []byte(after+"\x00")) {
			if len(keys) == limit {
				break
			}
			if exists, changed := present[string(key)]; exists || !changed {
				keys = append(keys, string(key))
				delete(present, string(key))
			}
		}
		return nil
	})
	full := len(keys) == limit && limit > 0
	last := len(keys) - 1
	for key, exists := range present {
		if exists && (!full || key < keys[last]) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys[:min(limit, len(keys))], err
}

// Dirty returns the number of unsaved changes.
func (b *Bucket) Dirty() int {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return len(b.dirty)
}

// Freeze sets the changes so far aside for Save. Thaw must follow before the next Freeze.
func (b *Bucket) Freeze() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.saving, b.dirty = b.dirty, make(changes, len(b.dirty))
}

// Save writes the frozen changes.
func (b *Bucket) Save(tx *store.Tx) {
	for _, key := range slices.Sorted(maps.Keys(b.saving)) {
		if value := b.saving[key]; value != nil {
			tx.Put(b.name, []byte(key), value)
		} else {
			tx.Delete(b.name, []byte(key))
		}
	}
}

// Thaw forgets the frozen changes if they were saved, and takes them back if not.
func (b *Bucket) Thaw(saved bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !saved {
		maps.Copy(b.saving, b.dirty)
		b.dirty = b.saving
	}
	b.saving = nil
}
