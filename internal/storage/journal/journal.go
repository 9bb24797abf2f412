// Package journal keeps the event log and the state in step. Each log entry
// carries its account's new state, its source's cursor, and the identity that
// it was judged by if that is not saved yet. A checkpoint saves
// all that has changed with the log's position, and Open replays what follows.
package journal

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/cursor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/didrows"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/identities"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/overlay"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	checkpoints   store.Table[eventlog.Mark] = "checkpoint"
	checkpointKey string                     = "log"
)

// Journal is the log together with the state that follows from it.
type Journal struct {
	Log        *eventlog.Log
	Accounts   *account.Table
	Cursors    *cursor.Table
	Identities identities.Cache

	db       *store.DB
	overlays []*overlay.Bucket

	// mu makes a state change and its log entry one step.
	mu    sync.Mutex
	quiet quietChanges

	// checkpointMu is taken before mu.
	checkpointMu sync.Mutex
	saved        eventlog.Mark
}

// Open opens the log in dir and brings the state up to its end. A mirror's log
// copies its numbers from elsewhere.
func Open(db *store.DB, dir string, mirror bool, logger *zap.Logger) (*Journal, error) {
	accountRows, identityRows, err := didrows.Open(db)
	if err != nil {
		return nil, err
	}
	j := &Journal{db: db, Identities: identities.New(db, identityRows)}
	if j.saved, err = checkpoints.Load(db, checkpointKey); err != nil {
		return nil, err
	}
	if j.Accounts, err = account.Open(db, accountRows); err != nil {
		return nil, err
	}
	if j.Cursors, err = cursor.Open(db); err != nil {
		return nil, err
	}
	j.overlays = append(j.Accounts.Overlays(), j.Cursors.Overlay, j.Identities.Bucket)

	known := &j.saved
	if mirror {
		known = nil
	}
	if j.Log, err = eventlog.Open(dir, known, logger); err != nil {
		return nil, err
	}
	if !mirror {
		err = j.replay(logger)
	}
	if err != nil {
		return nil, errors.Join(err, j.Log.Close())
	}
	return j, nil
}

func (j *Journal) replay(logger *zap.Logger) error {
	reader := j.Log.Read(j.saved.Seq+1, 1<<20)
	defer reader.Close()
	// Past a hole no cursor is trusted, so that the sources send again what it took.
	for whole := true; ; {
		entries, _, err := reader.Poll()
		if errors.Is(err, eventlog.ErrGap) {
			logger.Warn("the log lacks events since the last checkpoint; sources resume from older cursors, and some events may repeat", zap.Error(err))
			whole = false
			continue
		}
		if err != nil || len(entries) == 0 {
			return err
		}
		for _, e := range entries {
			if err := j.redo(e, whole); err != nil {
				return fmt.Errorf("replaying seq %d: %w", e.Seq, err)
			}
		}
	}
}

func (j *Journal) redo(e *eventlog.Entry, withCursor bool) error {
	r := codec.NewReader(e.Journal)
	source, position := endpoint.ID(r.Uint()), cursor.Read(&r)
	var resolved, carries bool
	r.Flags(&resolved, &carries)
	id := r.Bytes()
	if carries {
		for n := r.Uint(); n > 0; n-- {
			if err := j.restore(syntax.DID(r.Text()), r.Bytes()); err != nil {
				return err
			}
		}
	}
	if err := j.restore(e.DID, r.Rest()); err != nil {
		return err
	}
	if position.Set && withCursor {
		j.Cursors.Tracker(source).Reset(position)
	}
	// Otherwise a crash would bring back a key that has been replaced.
	if resolved {
		j.Identities.Set(string(e.DID), append([]byte(nil), id...))
	}
	return nil
}

func (j *Journal) restore(did syntax.DID, row []byte) error {
	after, err := account.Decode(row)
	if err != nil {
		return err
	}
	before, err := j.Accounts.Get(did)
	if err == nil {
		j.Accounts.Put(did, &before, &after)
	}
	return err
}

// WaitRoom blocks while the log is behind, or while storage fails.
func (j *Journal) WaitRoom(ctx context.Context) error {
	for j.db.Err() != nil || j.quiet.bytes.Load() > maxQuiet && j.Checkpoint(ctx) != nil {
		if !task.Sleep(ctx, 100*time.Millisecond) {
			return ctx.Err()
		}
	}
	return j.Log.WaitRoom(ctx)
}

// Change is one account's state, held while nothing else can change.
type Change struct {
	// Account is the state to edit. It is stored only by Emit and Put.
	account.Account
	// Stored is the state as last stored.
	Stored account.Account

	journal *Journal
	did     syntax.DID
}

// Edit calls fn with an account's state. fn must not block.
func (j *Journal) Edit(did syntax.DID, fn func(*Change) error) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	a, err := j.Accounts.Get(did)
	if err != nil {
		return err
	}
	return fn(&Change{Account: a, Stored: a, journal: j, did: did})
}

// Record is an event to emit.
type Record struct {
	Frame    *firehose.Frame
	Unproved bool
	// Received is when the event was read, if it was.
	Received time.Time
	// Source and Cursor, if set, say where a restart may resume that source.
	Source endpoint.ID
	Cursor cursor.Position
}

// Emit stores the edited state, and appends the event that explains it.
func (c *Change) Emit(r Record) {
	id, resolved := c.journal.Identities.Unsaved(string(c.did))
	quiet := &c.journal.quiet
	note := r.Cursor.Append(make(codec.Writer, 0, 208+len(id)).Uint(uint64(r.Source))).Flags(resolved, len(quiet.rows) > 0).Bytes(id)
	c.journal.Log.Append(eventlog.Draft{Frame: r.Frame, Unproved: r.Unproved, Received: r.Received, Journal: append(quiet.moveTo(note), c.store()...)})
}

// Put stores the edited state with no event. It becomes durable with the next
// entry or checkpoint, and so no later than a cursor that has passed its cause.
func (c *Change) Put() { c.journal.quiet.add(c.did, c.store()) }

func (c *Change) store() (encoded []byte) {
	encoded = c.journal.Accounts.Put(c.did, &c.Stored, &c.Account)
	c.Stored = c.Account
	return encoded
}

// Announce emits an #account with the edited state's standing.
func (c *Change) Announce(at time.Time) {
	standing := c.Standing()
	c.Emit(Record{Frame: firehose.NewAccount(c.did, !standing.Inactive, standing.Status, at)})
}
