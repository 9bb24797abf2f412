package store

import (
	"errors"
	"fmt"
)

// A migration rewrites the format before it into the next one.
type migration func(*Tx) error

// migrations[i] leads from version i+1 to i+2, so the current version is one
// more than their number. Never edit one that has been released.
var migrations = []migration{
	// Version 2 reads every row of version 1, and their owners rewrite them as
	// they go. Only the stamp changes, which keeps an older build away.
	func(*Tx) error { return nil },
}

const (
	formats   Table[int] = "format"
	formatKey string     = "version"
)

// upgrade stamps a new file, and brings an older one up to date in one transaction.
func (db *DB) upgrade(steps []migration) error {
	current := len(steps) + 1
	version, err := formats.Load(db, formatKey)
	switch {
	case err != nil || version == current:
		return err
	case version > current:
		return fmt.Errorf("the database has format version %d, but this build reads up to %d: run a newer caddy-hydrant", version, current)
	}
	return db.Update(func(tx *Tx) error {
		if version < 1 {
			if name, _ := tx.bolt.Cursor().First(); name != nil {
				return errors.New("the file has no format version, so it is not a caddy-hydrant database")
			}
			version = current
		}
		for ; version < current; version++ {
			if err := steps[version-1](tx); err != nil {
				return fmt.Errorf("migrating from format version %d: %w", version, err)
			}
		}
		formats.Put(tx, formatKey, current)
		return nil
	})
}
