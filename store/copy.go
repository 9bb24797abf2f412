package store

import (
	"errors"
	"fmt"
	"io"
	"os"

	bolt "go.etcd.io/bbolt"
)

// Backup writes a consistent copy of the database. Writers carry on meanwhile,
// but cannot reuse freed pages, so w should be fast.
func (db *DB) Backup(w io.Writer) error {
	return db.bolt.View(func(tx *bolt.Tx) error {
		_, err := tx.WriteTo(w)
		return err
	})
}

// KeepOwner gives the file at path the owner of another, so that what root
// writes in a data directory stays usable by the server.
func KeepOwner(path string, like os.FileInfo) error { return keepOwner(path, like) }

// Compact rewrites the database at path, which must not be open, without its
// free pages. The original stays whole until the copy replaces it.
func Compact(path string) (before, after int64, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return 0, 0, err
	}
	db, err := Open(path)
	if err != nil {
		return 0, 0, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	temp := path + ".compact"
	if after, err = db.compactInto(temp); err == nil {
		err = keepOwner(temp, info)
	}
	if err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		return 0, 0, errors.Join(fmt.Errorf("compacting %s: %w", path, err), os.RemoveAll(temp))
	}
	return info.Size(), after, nil
}

func (db *DB) compactInto(path string) (int64, error) {
	if err := os.RemoveAll(path); err != nil {
		return 0, err
	}
	target, err := bolt.Open(path, 0o600, nil)
	if err != nil {
		return 0, err
	}
	if err := errors.Join(bolt.Compact(target, db.bolt, 64<<20), target.Close()); err != nil {
		return 0, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}
