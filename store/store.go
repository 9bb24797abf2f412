// Package store keeps caddy-hydrant's state in one bbolt file. It owns the
// file, its lock and its format version; the packages that use a bucket own
// what is in it. docs/architecture.md lists the buckets.
package store

import (
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	lockTimeout = time.Second
	// growth is how far the file is extended beyond what it needs.
	growth = 1 << 20
)

// DB is an open database.
type DB struct {
	bolt    *bolt.DB
	failure atomic.Pointer[error]
}

// Open opens or creates the file at path, and migrates an older format. It
// fails if another process has the file open, or if its format is newer.
func Open(path string) (*DB, error) {
	b, err := openBolt(path)
	if err != nil {
		return nil, err
	}
	db := &DB{bolt: b}
	if err := db.upgrade(migrations); err != nil {
		return nil, errors.Join(fmt.Errorf("opening %s: %w", path, err), b.Close())
	}
	return db, nil
}

func openBolt(path string) (*bolt.DB, error) {
	options := &bolt.Options{Timeout: lockTimeout, FreelistType: bolt.FreelistMapType}
	// Growing the map waits for every reader, a backup included, so reserve
	// address space where that is free of cost.
	if strconv.IntSize == 64 && runtime.GOOS != "windows" {
		options.InitialMmapSize = 64 << (strconv.IntSize/2 - 2)
	}
	b, err := bolt.Open(path, 0o600, options)
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("%s is locked by another process, probably a running Caddy: stop it, or use another data_dir", path)
	}
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
	b.AllocSize = growth
	return b, nil
}

// Close waits for open transactions and releases the file.
func (db *DB) Close() error { return db.bolt.Close() }

// View runs fn in a read transaction. Keep it short, and do no I/O inside.
func (db *DB) View(fn func(*Tx) error) error {
	return db.bolt.View(func(tx *bolt.Tx) error { return fn(&Tx{bolt: tx}) })
}

// Update runs fn in a write transaction, which is durable when Update returns.
func (db *DB) Update(fn func(*Tx) error) error { return db.write(db.bolt.Update, fn) }

// Batch is Update that shares its commit with concurrent callers. It may run
// fn more than once.
func (db *DB) Batch(fn func(*Tx) error) error { return db.write(db.bolt.Batch, fn) }

func (db *DB) write(run func(func(*bolt.Tx) error) error, fn func(*Tx) error) error {
	var refused error
	err := run(func(b *bolt.Tx) error {
		tx := &Tx{bolt: b}
		if refused = fn(tx); refused == nil {
			refused = tx.err
		}
		return refused
	})
	switch {
	case err == nil:
		db.failure.Store(nil)
	case refused == nil:
		err = fmt.Errorf("writing the database: %w", err)
		db.failure.Store(&err)
	}
	return err
}

// Err returns why the last commit failed, or nil if it succeeded.
func (db *DB) Err() error {
	if err := db.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Size returns the bytes of the file that are in use or free for reuse.
func (db *DB) Size() (size int64) {
	_ = db.bolt.View(func(tx *bolt.Tx) error { size = tx.Size(); return nil }) // 0 once closed
	return size
}
