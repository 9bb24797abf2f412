// Package didrows stores what is kept for each of tens of millions of accounts
// in as few bytes as it can: one row for a did:plc, under its 15 bytes, with a
// column for each owner, and hosts by number.
package didrows

import (
	"iter"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/overlay"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const rowsBucket store.Bucket = "dids"

const (
	plcPrefix = "did:plc:"
	// named is the first byte of a value that Named began. No row of format version 1 starts with it.
	named = 0xff
)

// Named begins a value with the name of its host, which many values share.
func Named(name []byte, size int) codec.Writer {
	return append(make(codec.Writer, 0, size), named).Bytes(name)
}

// ReadNamed returns the name and the rest of such a value. Any other value is all rest.
func ReadNamed(value []byte) (name []byte, rest codec.Reader, ok bool) {
	if len(value) == 0 || value[0] != named {
		return nil, codec.NewReader(value), false
	}
	rest = codec.NewReader(value[1:])
	return rest.Bytes(), rest, true
}

// Column is one owner's part of the rows.
type Column struct {
	names *names
	index int
	// plain has the values that fit no row, under their DID as text: those of
	// other DIDs, and those of format version 1 until they next change.
	plain store.Bucket
}

// Open returns the two columns.
func Open(db *store.DB) (accounts, identities Column, err error) {
	n, err := loadNames(db)
	return Column{n, 0, "accounts"}, Column{n, 1, "identities"}, err
}

// rowKey returns the key of a did:plc in its usual form, or nil. Keys sort as their DIDs do.
func rowKey(did string) []byte {
	id, ok := strings.CutPrefix(did, plcPrefix)
	if !ok || len(id) != 24 {
		return nil
	}
	key, err := base32.DecodeString(id)
	if err != nil || len(key) != 15 {
		return nil
	}
	return key
}

var base32 = syntax.Base32Sort()

// split returns a row's columns, each empty if it has no value.
func split(row []byte) [2][]byte {
	r := codec.NewReader(row)
	return [2][]byte{r.Bytes(), r.Rest()}
}

// Get returns a DID's value, or nil.
func (c Column) Get(tx *store.Tx, did string) []byte {
	if key := rowKey(did); key != nil {
		if cell := split(tx.Get(rowsBucket, key))[c.index]; len(cell) > 0 {
			return c.names.expand(cell)
		}
	}
	return tx.Get(c.plain, []byte(did))
}

// Set changes a DID's value. Nil deletes it.
func (c Column) Set(tx *store.Tx, did string, value []byte) {
	key := rowKey(did)
	name, rest, fits := ReadNamed(value)
	if fits = fits && key != nil; fits || value == nil {
		tx.Delete(c.plain, []byte(did))
	} else {
		tx.Put(c.plain, []byte(did), value)
	}
	if key == nil {
		return
	}
	cells := split(tx.Get(rowsBucket, key))
	if cells[c.index] = nil; fits {
		cells[c.index] = append(c.names.shorten(tx, name), rest.Rest()...)
	}
	if size := len(cells[0]) + len(cells[1]); size > 0 {
		tx.Put(rowsBucket, key, append(make(codec.Writer, 0, size+2).Bytes(cells[0]), cells[1]...))
	} else {
		tx.Delete(rowsBucket, key)
	}
}

// Keys returns the DIDs that have a value and are not below from, as lists that are each in order.
func (c Column) Keys(tx *store.Tx, from string) []iter.Seq[string] {
	rows := func(yield func(string) bool) {
		for key, row := range tx.Scan(rowsBucket, nil, firstKey(from)) {
			if did := plcPrefix + base32.EncodeToString(key); len(split(row)[c.index]) > 0 && did >= from && !yield(did) {
				return
			}
		}
	}
	return append(overlay.Plain(c.plain).Keys(tx, from), rows)
}

// firstKey returns the highest key whose DID is not above from, or the lowest of all.
func firstKey(from string) []byte {
	key := make([]byte, 15)
	for bit := range len(key) * 8 {
		if key[bit/8] |= 0x80 >> (bit % 8); plcPrefix+base32.EncodeToString(key) > from {
			key[bit/8] &^= 0x80 >> (bit % 8)
		}
	}
	return key
}
