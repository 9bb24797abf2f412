package overlay

import (
	"iter"

	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// Stored is where an overlay's values are kept.
type Stored interface {
	// Get returns nil for a key without a value.
	Get(tx *store.Tx, key string) []byte
	// Set deletes the key if value is nil.
	Set(tx *store.Tx, key string, value []byte)
	// Keys returns the keys that are not below from, as lists that are each in order.
	Keys(tx *store.Tx, from string) []iter.Seq[string]
}

// Plain is a bucket that holds keys and values as they are.
type Plain store.Bucket

// Get implements Stored.
func (p Plain) Get(tx *store.Tx, key string) []byte { return tx.Get(store.Bucket(p), []byte(key)) }

// Set implements Stored.
func (p Plain) Set(tx *store.Tx, key string, value []byte) {
	if value != nil {
		tx.Put(store.Bucket(p), []byte(key), value)
	} else {
		tx.Delete(store.Bucket(p), []byte(key))
	}
}

// Keys implements Stored.
func (p Plain) Keys(tx *store.Tx, from string) []iter.Seq[string] {
	return []iter.Seq[string]{func(yield func(string) bool) {
		for key := range tx.Scan(store.Bucket(p), nil, []byte(from)) {
			if !yield(string(key)) {
				return
			}
		}
	}}
}
