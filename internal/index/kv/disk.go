package kv

import (
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// disk is the file system that Pebble sees. Pebble ends the process if writing
// its journal or its manifest fails, so no such failure may reach it: a write
// waits until it succeeds. Where waiting cannot help, the disk halts, and each
// goroutine that would change a file sleeps for good. That is a crash, as far as
// the files can tell, and the next Open recovers from it.
type disk struct {
	vfs.FS
	dir     string
	retry   time.Duration
	written atomic.Int64
	changed task.Signal

	// changing is shared by the calls that change files, so that abandon can wait for them.
	changing sync.RWMutex

	mu      sync.Mutex
	waiting int
	failure error
	halted  error
}

func (d *disk) err() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return cmp.Or(d.halted, d.failure)
}

func (d *disk) edit(change func()) {
	defer d.changed.Broadcast()
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
}

func (d *disk) halt(cause error) {
	d.edit(func() {
		d.halted = cmp.Or(d.halted, fmt.Errorf("the index's store has stopped until the next start: %w", cause))
	})
}

// abandon returns once no file will change any more.
func (d *disk) abandon() {
	d.changing.Lock()
	defer d.changing.Unlock()
	d.edit(func() { d.halted = ErrClosed })
}

// once makes a change, unless the disk has halted.
func (d *disk) once(change func() error) error {
	d.changing.RLock()
	d.mu.Lock()
	halted := d.halted != nil
	d.mu.Unlock()
	if halted {
		d.changing.RUnlock()
		select {}
	}
	defer d.changing.RUnlock()
	return change()
}

// insist makes a change, however long that takes.
func (d *disk) insist(change func() error) {
	err := d.once(change)
	if err == nil {
		return
	}
	d.edit(func() { d.waiting, d.failure = d.waiting+1, fmt.Errorf("writing the index: %w", err) })
	for err != nil {
		time.Sleep(d.retry)
		err = d.once(change)
	}
	d.edit(func() {
		if d.waiting--; d.waiting == 0 {
			d.failure = nil
		}
	})
}

// sync does not try again, since the kernel may drop the pages that it failed to write, and then report success.
func (d *disk) sync(flush func() error) error {
	if err := flush(); err != nil {
		d.halt(err)
		select {}
	}
	return nil
}

// owns is false for the files of a copy, whose failures are the caller's.
func (d *disk) owns(name string) bool {
	return filepath.Clean(name) == filepath.Clean(d.dir) || filepath.Dir(name) == filepath.Clean(d.dir)
}

func (d *disk) open(name string, open func() (vfs.File, error)) (f vfs.File, err error) {
	if !d.owns(name) {
		return open()
	}
	d.insist(func() error { f, err = open(); return err })
	return &file{f, d}, nil
}

func (d *disk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return d.open(name, func() (vfs.File, error) { return d.FS.Create(name, category) })
}

func (d *disk) OpenDir(name string) (vfs.File, error) {
	return d.open(name, func() (vfs.File, error) { return d.FS.OpenDir(name) })
}

func (d *disk) Rename(from, to string) error {
	return d.once(func() error { return d.FS.Rename(from, to) })
}

func (d *disk) Remove(name string) error { return d.once(func() error { return d.FS.Remove(name) }) }

// Lock takes none, since an abandoned store could not give it back.
func (d *disk) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

func (d *disk) Unwrap() vfs.FS { return d.FS }

func (d *disk) size() (size int64) {
	names, _ := d.List(d.dir) // as good as empty
	for _, name := range names {
		if info, err := d.Stat(d.PathJoin(d.dir, name)); err == nil {
			size += info.Size()
		}
	}
	return size
}

type file struct {
	vfs.File
	disk *disk
}

func (f *file) Write(p []byte) (int, error) {
	rest := p
	f.disk.insist(func() error {
		n, err := f.File.Write(rest)
		rest = rest[n:]
		return err
	})
	f.disk.written.Add(int64(len(p)))
	return len(p), nil
}

// Preallocate reserves nothing, or the smallest index would take the size of a full journal.
func (f *file) Preallocate(_, _ int64) error { return nil }

func (f *file) Sync() error     { return f.disk.sync(f.File.Sync) }
func (f *file) SyncData() error { return f.disk.sync(f.File.SyncData) }

func (f *file) SyncTo(length int64) (full bool, err error) {
	err = f.disk.sync(func() error { full, err = f.File.SyncTo(length); return err })
	return full, err
}
