package store

import (
	"bytes"
	"encoding/json"
	"fmt"
	"iter"

	bolt "go.etcd.io/bbolt"
)

// Bucket names a sorted set of keys. It exists once it is written to.
type Bucket string

// Tx is a transaction. Slices that it returns die with it, and slices given to
// it must not change before it ends. A failed write fails the whole transaction.
type Tx struct {
	bolt *bolt.Tx
	err  error
}

// Get returns the value of key, or nil.
func (tx *Tx) Get(bucket Bucket, key []byte) []byte {
	if b := tx.bolt.Bucket([]byte(bucket)); b != nil {
		return b.Get(key)
	}
	return nil
}

// Put sets the value of key.
func (tx *Tx) Put(bucket Bucket, key, value []byte) {
	if b := tx.writable(bucket); b != nil {
		tx.fail(bucket, b.Put(key, value))
	}
}

// Pack fills the bucket's pages more fully in this transaction, which suits
// keys that are added in runs.
func (tx *Tx) Pack(bucket Bucket) {
	if b := tx.writable(bucket); b != nil {
		b.FillPercent = 0.9
	}
}

// Delete removes key, if present.
func (tx *Tx) Delete(bucket Bucket, key []byte) {
	if b := tx.bolt.Bucket([]byte(bucket)); b != nil {
		tx.fail(bucket, b.Delete(key))
	}
}

// Has reports whether the bucket exists.
func (tx *Tx) Has(bucket Bucket) bool { return tx.bolt.Bucket([]byte(bucket)) != nil }

// Drop removes the bucket, if present, with all that is in it.
func (tx *Tx) Drop(bucket Bucket) {
	if tx.Has(bucket) {
		tx.fail(bucket, tx.bolt.DeleteBucket([]byte(bucket)))
	}
}

// Scan yields, in order, the pairs whose key has the prefix and is not below
// from. Do not write to the bucket while scanning it.
func (tx *Tx) Scan(bucket Bucket, prefix, from []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		b := tx.bolt.Bucket([]byte(bucket))
		if b == nil {
			return
		}
		if bytes.Compare(from, prefix) < 0 {
			from = prefix
		}
		c := b.Cursor()
		for k, v := c.Seek(from); k != nil && bytes.HasPrefix(k, prefix); k, v = c.Next() {
			if !yield(k, v) {
				return
			}
		}
	}
}

// ScanBack yields, in reverse order, the pairs below before whose key has the prefix.
func (tx *Tx) ScanBack(bucket Bucket, prefix, before []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		b := tx.bolt.Bucket([]byte(bucket))
		if b == nil {
			return
		}
		c := b.Cursor()
		first := c.Prev
		if k, _ := c.Seek(before); k == nil {
			first = c.Last
		}
		for k, v := first(); k != nil && bytes.HasPrefix(k, prefix); k, v = c.Prev() {
			if !yield(k, v) {
				return
			}
		}
	}
}

func (tx *Tx) writable(bucket Bucket) *bolt.Bucket {
	if b := tx.bolt.Bucket([]byte(bucket)); b != nil {
		return b
	}
	b, err := tx.bolt.CreateBucket([]byte(bucket))
	tx.fail(bucket, err)
	return b
}

func (tx *Tx) fail(bucket Bucket, err error) {
	if err != nil && tx.err == nil {
		tx.err = fmt.Errorf("writing to %s: %w", bucket, err)
	}
}

// Table is a bucket of JSON values under text keys, for small, rarely written state.
type Table[T any] Bucket

// Get returns the value of key, or the zero value and false.
func (t Table[T]) Get(tx *Tx, key string) (value T, found bool, err error) {
	raw := tx.Get(Bucket(t), []byte(key))
	if raw == nil {
		return value, false, nil
	}
	if err := json.Unmarshal(raw, &value); err != nil {
		return value, false, fmt.Errorf("reading %q from %s: %w", key, string(t), err)
	}
	return value, true, nil
}

// Put sets the value of key.
func (t Table[T]) Put(tx *Tx, key string, value T) {
	raw, err := json.Marshal(value)
	tx.fail(Bucket(t), err)
	tx.Put(Bucket(t), []byte(key), raw)
}

// Delete removes key, if present.
func (t Table[T]) Delete(tx *Tx, key string) { tx.Delete(Bucket(t), []byte(key)) }

// Load is Get in a transaction of its own.
func (t Table[T]) Load(db *DB, key string) (value T, err error) {
	err = db.View(func(tx *Tx) error {
		value, _, err = t.Get(tx, key)
		return err
	})
	return value, err
}

// Save is Put in a transaction of its own.
func (t Table[T]) Save(db *DB, key string, value T) error {
	return db.Update(func(tx *Tx) error { t.Put(tx, key, value); return nil })
}

// Remove is Delete in a transaction of its own.
func (t Table[T]) Remove(db *DB, key string) error {
	return db.Update(func(tx *Tx) error { t.Delete(tx, key); return nil })
}

// All returns every value by its key.
func (t Table[T]) All(db *DB) (map[string]T, error) {
	all := map[string]T{}
	return all, db.View(func(tx *Tx) error {
		for key := range tx.Scan(Bucket(t), nil, nil) {
			value, _, err := t.Get(tx, string(key))
			if err != nil {
				return err
			}
			all[string(key)] = value
		}
		return nil
	})
}
