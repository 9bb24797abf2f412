package kv

import (
	"bytes"
	"errors"
	"fmt"
	"iter"

	"github.com/cockroachdb/pebble/v2"
)

// Tx reads, and in Update also writes. A failed read or write fails all of it.
type Tx struct {
	// Applied, if set, runs once the writes are visible, and before the next Update begins.
	Applied func()

	view  *pebble.Iterator
	batch *pebble.Batch
	err   error
	waste Waste
}

func (tx *Tx) fail(err error) {
	if err != nil && tx.err == nil {
		tx.err = fmt.Errorf("using the index's store: %w", err)
	}
}

// Get returns a copy of the value of key, or nil.
func (tx *Tx) Get(key []byte) []byte {
	if tx.batch == nil {
		if !tx.view.SeekPrefixGE(key) {
			tx.fail(tx.view.Error())
			return nil
		}
		value, err := tx.view.ValueAndErr()
		tx.fail(err)
		return append([]byte{}, value...)
	}
	value, closer, err := tx.batch.Get(key)
	if err != nil {
		if !errors.Is(err, pebble.ErrNotFound) {
			tx.fail(err)
		}
		return nil
	}
	defer closer.Close()
	return append([]byte{}, value...)
}

// Put sets the value of key. It keeps neither slice.
func (tx *Tx) Put(key, value []byte) { tx.fail(tx.batch.Set(key, value, nil)) }

// Delete removes key, if present.
func (tx *Tx) Delete(key []byte) { tx.fail(tx.batch.Delete(key, nil)) }

// After returns the first key beyond all that have the prefix, or nil if there is none.
func After(prefix []byte) []byte {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xff {
			return append(bytes.Clone(prefix[:i]), prefix[i]+1)
		}
	}
	return nil
}

// Scan yields, in order, the pairs whose key has the prefix and is not below
// from. Each is valid until the next. It does not see what is written meanwhile.
func (tx *Tx) Scan(prefix, from []byte) iter.Seq2[[]byte, []byte] {
	if bytes.Compare(from, prefix) < 0 {
		from = prefix
	}
	return tx.walk(from, After(prefix), (*pebble.Iterator).First, (*pebble.Iterator).Next)
}

// ScanBack is Scan in reverse order, of the pairs below before, which must have the prefix.
func (tx *Tx) ScanBack(prefix, before []byte) iter.Seq2[[]byte, []byte] {
	return tx.walk(prefix, before, (*pebble.Iterator).Last, (*pebble.Iterator).Prev)
}

func (tx *Tx) walk(low, high []byte, first, next func(*pebble.Iterator) bool) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		if high != nil && bytes.Compare(low, high) >= 0 {
			return
		}
		it, err := tx.iterator(&pebble.IterOptions{LowerBound: low, UpperBound: high})
		if tx.fail(err); err != nil {
			return
		}
		defer func() {
			tx.waste.note(it, low)
			tx.fail(it.Close())
		}()
		for ok := first(it); ok; ok = next(it) {
			value, err := it.ValueAndErr()
			if tx.fail(err); err != nil || !yield(it.Key(), value) {
				return
			}
		}
	}
}

func (tx *Tx) iterator(bounds *pebble.IterOptions) (*pebble.Iterator, error) {
	if tx.batch != nil {
		return tx.batch.NewIter(bounds)
	}
	return tx.view.Clone(pebble.CloneOptions{IterOptions: bounds})
}
