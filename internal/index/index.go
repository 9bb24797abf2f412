// Package index keeps the records of tracked accounts, the stream of their
// changes, and the queue of accounts to fetch. All of it changes in single
// transactions, so a crash never parts one from another.
package index

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	lru "github.com/hashicorp/golang-lru/v2"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/identities"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	states   store.Table[state] = "index_state"
	stateKey string             = "state"
)

// state is the index's own progress and totals.
type state struct {
	// Position is the last seq of the log that has been applied.
	Position int64          `json:"position"`
	LastID   int64          `json:"last_id"`
	Repos    int64          `json:"repos"`
	Records  int64          `json:"records"`
	Queued   [classes]int64 `json:"queued"`
	Sweep    *sweep         `json:"sweep,omitempty"`
}

// Deps is what the index uses of the engine.
type Deps struct {
	DB         *store.DB
	Events     *eventlog.Log
	Accounts   *account.Table
	Identities identities.Cache
	Timing     timing.Timing
	Log        *zap.Logger
}

// Index is the index. It reads the log only between Start and Stop.
type Index struct {
	deps    *Deps
	group   *task.Group
	changed task.Signal

	filterMu      sync.Mutex
	filter        atomic.Pointer[Filter]
	filterChanged task.Signal

	// fetching holds the DIDs whose live commits must be kept for after a download.
	fetching sync.Map
	// signalled holds when an untracked account last touched a signal.
	signalled *lru.Cache[syntax.DID, time.Time]
	position  atomic.Int64

	backfilled, failures, skipped atomic.Int64
}

// New returns an index that needs Configure before any other use.
func New(deps *Deps) *Index {
	return &Index{deps: deps, signalled: perkey.Recent[syntax.DID, time.Time]()}
}

// Start follows the log, unless it already does.
func (ix *Index) Start() {
	if ix.group == nil {
		ix.group = task.NewGroup(context.Background(), ix.deps.Log)
		ix.group.Keep(ix.follow)
		ix.group.Every(ix.deps.Timing.Tick, ix.runSweep)
		ix.group.Every(ix.deps.Timing.Tick, ix.finishRepublishing)
	}
}

// Stop leaves the index as it is.
func (ix *Index) Stop() {
	ix.group.Stop()
	ix.group = nil
}

// Changed returns a channel that the next write closes.
func (ix *Index) Changed() <-chan struct{} { return ix.changed.Next() }

func (ix *Index) state() state {
	s, _ := states.Load(ix.deps.DB, stateKey) // a write reports a failure
	return s
}

// HeadID returns the id of the newest event.
func (ix *Index) HeadID() int64 { return ix.state().LastID }

// Stats returns the totals.
func (ix *Index) Stats() *api.IndexStats {
	s := ix.state()
	return &api.IndexStats{
		Repos: s.Repos, Records: s.Records, Queued: s.Queued[Urgent] + s.Queued[Crawled], HeadID: s.LastID,
		Lag:        max(ix.deps.Events.Head().Seq-max(ix.position.Load(), s.Position), 0),
		Backfilled: ix.backfilled.Load(), Failures: ix.failures.Load(), SkippedRecords: ix.skipped.Load(),
	}
}

// txn is a write transaction with the index's state loaded.
type txn struct {
	*store.Tx
	state
	ix     *Index
	filter *Filter
	// skipped counts the records that could not be kept.
	skipped int64
	scratch []byte
	emptied []membership
}

// write runs fn in a transaction of its own.
func (ix *Index) write(fn func(*txn) error) error { return ix.run(ix.deps.DB.Update, fn) }

// writeShared lets concurrent writers share a commit. It may run fn more than once.
func (ix *Index) writeShared(fn func(*txn) error) error { return ix.run(ix.deps.DB.Batch, fn) }

func (ix *Index) run(commit func(func(*store.Tx) error) error, fn func(*txn) error) error {
	var t *txn
	err := commit(func(tx *store.Tx) (err error) {
		t = &txn{Tx: tx, ix: ix, filter: ix.Filter()}
		if t.state, _, err = states.Get(tx, stateKey); err != nil {
			return err
		}
		if err := fn(t); err != nil {
			return err
		}
		t.dropEmptied()
		tx.Pack(eventsBucket)
		states.Put(tx, stateKey, t.state)
		return nil
	})
	if err == nil {
		ix.skipped.Add(t.skipped)
		ix.changed.Broadcast()
	}
	return err
}

// edit loads a repo, lets change edit it, and saves it.
func (t *txn) edit(did syntax.DID, change func(*repo) error) error {
	r, err := loadRepo(t.Tx, did)
	if err != nil {
		return err
	}
	before := r
	if err := change(&r); err != nil {
		return err
	}
	return t.save(&before, &r)
}
