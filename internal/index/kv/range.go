package kv

import (
	"bytes"
	"context"
	"slices"
)

// DeleteRange removes the keys from start to before end, at a cost that does not depend on their number.
func (tx *Tx) DeleteRange(start, end []byte) { tx.fail(tx.batch.DeleteRange(start, end, nil)) }

// Rewrite compacts the keys with a prefix, and drops the keys of deletions too.
// Compact alone moves a file that overlaps no other as it is, so this first lays
// another over it, by deleting the prefix itself and the prefix with 64 bytes of 0xff.
// Neither may be a key.
func (db *DB) Rewrite(ctx context.Context, prefix []byte) error {
	if err := db.use(db.pebble.Flush); err != nil {
		return err
	}
	err := db.Update(func(tx *Tx) error {
		tx.Delete(prefix)
		tx.Delete(slices.Concat(prefix, bytes.Repeat([]byte{0xff}, 64)))
		return nil
	})
	if err != nil {
		return err
	}
	return db.Compact(ctx, prefix, After(prefix))
}
