// Package kv is the sorted store under the index: Pebble, behind a disk that
// waits out failures, so that none of them ends the process.
//
// A write is atomic and visible at once, but outlives a crash only after Sync.
// A crash loses a suffix of the writes, never one in the middle.
package kv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// ErrClosed is the answer to any use after Close.
var ErrClosed = errors.New("the index's store is closed")

// Options describes a store.
type Options struct {
	// Hot lists the first bytes of keys that are few and often read, which are compressed lightly.
	Hot []byte
	// Retry is the pause before a failed write is tried again.
	Retry time.Duration
	Log   *zap.Logger
}

// DB is an open store. Whoever opens it must keep other processes out of its directory.
type DB struct {
	pebble *pebble.DB
	disk   *disk
	log    *zap.Logger

	writing, syncing task.Slots
	// These count the writes that have begun, that have ended, and that are durable.
	begun, ended, synced atomic.Int64

	mu     sync.Mutex // orders enter against Close
	closed bool
	users  sync.WaitGroup
}

// Open opens or creates the store in dir.
func Open(dir string, o Options) (*DB, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	return open(vfs.Default, dir, o)
}

func open(fs vfs.FS, dir string, o Options) (*DB, error) {
	db := &DB{disk: &disk{FS: fs, dir: dir, retry: o.Retry}, log: o.Log, writing: make(task.Slots, 1), syncing: make(task.Slots, 1)}
	err := db.await(func() (err error) {
		db.pebble, err = pebble.Open(dir, tuning(db.disk, o))
		return err
	})
	if err != nil {
		db.disk.abandon()
		return nil, fmt.Errorf("opening %s: %w", dir, err)
	}
	return db, nil
}

// Err returns why the store takes no writes, or nil. Reading goes on.
func (db *DB) Err() error { return db.disk.err() }

func (db *DB) enter() error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.closed {
		return ErrClosed
	}
	db.users.Add(1)
	return nil
}

// await runs a call that may wait for the disk. If the disk fails first, it
// returns that failure, and the call ends whenever the disk recovers.
func (db *DB) await(call func() error) error {
	done := make(chan error, 1)
	go func() {
		var err error
		if panicked := task.Recover(db.log, func() error { err = call(); return nil }); panicked != nil {
			db.disk.halt(panicked)
			return
		}
		done <- err
	}()
	for {
		changed := db.disk.changed.Next()
		if err := db.Err(); err != nil {
			return err
		}
		select {
		case err := <-done:
			return err
		case <-changed:
		}
	}
}

// use is await that keeps the store open until the call ends.
func (db *DB) use(call func() error) error {
	if err := db.Err(); err != nil {
		return err
	}
	if err := db.enter(); err != nil {
		return err
	}
	return db.await(func() error { defer db.users.Done(); return call() })
}

// take waits for a turn, unless the disk fails, since whoever has the turn may be waiting for it.
func (db *DB) take(turn task.Slots) error {
	for {
		changed := db.disk.changed.Next()
		if err := db.Err(); err != nil {
			return err
		}
		select {
		case turn <- struct{}{}:
			err := db.enter()
			if err != nil {
				turn.Free()
			}
			return err
		case <-changed:
		}
	}
}

func (db *DB) give(turn task.Slots) {
	turn.Free()
	db.users.Done()
}

// View runs fn on the store as it is now.
func (db *DB) View(fn func(*Tx) error) error {
	if err := db.enter(); err != nil {
		return err
	}
	defer db.users.Done()
	// An iterator pins files, where a snapshot would make compactions keep deleted values.
	view, err := db.pebble.NewIter(nil)
	if err != nil {
		return err
	}
	defer view.Close()
	tx := &Tx{view: view}
	err = fn(tx)
	return cmp.Or(tx.err, err)
}

// Update runs fn, one at a time, and applies all that it wrote or nothing. If
// the disk fails just then, Update returns the failure, and the write may still
// be applied later, but before any other.
func (db *DB) Update(fn func(*Tx) error) error {
	if err := db.take(db.writing); err != nil {
		return err
	}
	tx, committing := &Tx{batch: db.pebble.NewIndexedBatch()}, false
	end := func() {
		_ = tx.batch.Close() // fails only if it is closed
		db.give(db.writing)
	}
	defer func() {
		if !committing {
			end()
		}
	}()
	if err := fn(tx); cmp.Or(tx.err, err) != nil {
		return cmp.Or(tx.err, err)
	}
	committing = true
	return db.await(func() error {
		defer end()
		if !tx.batch.Empty() {
			db.begun.Add(1)
			defer db.ended.Add(1)
			if err := tx.batch.Commit(pebble.NoSync); err != nil {
				return err
			}
		}
		if tx.Applied != nil {
			tx.Applied()
		}
		return nil
	})
}

// Sync makes durable all that any View has seen so far. It is free if that is durable already.
func (db *DB) Sync() error {
	seen := db.begun.Load()
	if db.synced.Load() >= seen {
		return nil
	}
	if err := db.take(db.syncing); err != nil {
		return err
	}
	return db.await(func() error {
		defer db.give(db.syncing)
		if db.synced.Load() >= seen {
			return nil
		}
		// A write that has begun but not ended is covered if it is visible, but is not known to be.
		ended := db.ended.Load()
		err := db.pebble.LogData(nil, pebble.Sync)
		if err == nil {
			db.synced.Store(ended)
		}
		return err
	})
}

// Compact rewrites the keys from start to before end, which takes the values
// that were deleted or replaced there off the disk.
func (db *DB) Compact(ctx context.Context, start, end []byte) error {
	return db.use(func() error { return db.pebble.Compact(ctx, start, end, false) })
}

// Copy makes a store in dir, which must not exist, of all that is written so far. It shares the large files.
func (db *DB) Copy(dir string) error {
	return db.use(func() error { return db.pebble.Checkpoint(dir, pebble.WithFlushedWAL()) })
}

// Size returns the bytes of the store's files.
func (db *DB) Size() int64 { return db.disk.size() }

// Written returns the bytes written to them since Open.
func (db *DB) Written() int64 { return db.disk.written.Load() }

// Close waits for those who use the store, and compresses what is only in its
// journal. If the disk is failing, it leaves the files as a crash would.
func (db *DB) Close() error {
	db.mu.Lock()
	closed := db.closed
	db.closed = true
	db.mu.Unlock()
	if closed {
		return nil
	}
	defer db.disk.abandon()
	return db.await(func() error {
		db.users.Wait()
		return errors.Join(db.pebble.Flush(), db.pebble.Close())
	})
}
