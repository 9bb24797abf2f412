// Package index keeps the records of tracked accounts, the stream of their
// changes, and the queue of accounts to fetch. All of that is in one store and
// changes in single transactions, so a crash never parts one from another. What
// the operator decides is in the database, from which the rest can be rebuilt.
package index

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	lru "github.com/hashicorp/golang-lru/v2"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/identities"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// Deps is what the index uses of the engine.
type Deps struct {
	// Dir holds the index's store. It is made by the first Configure.
	Dir        string
	DB         *store.DB
	Events     *eventlog.Log
	Accounts   *account.Table
	Identities identities.Cache
	Timing     timing.Timing
	Log        *zap.Logger
}

// Index is the index. It reads the log only between Start and Stop.
type Index struct {
	deps  *Deps
	group *task.Group

	store  *kv.DB
	opened time.Time
	// ready closes once the store reflects the database.
	ready chan struct{}
	// durable is a state that has been synced, if one is known.
	current, durable atomic.Pointer[state]
	numbers          *lru.Cache[string, uint32]
	lanes            lanes
	changed          task.Signal

	filterMu sync.Mutex
	// reflected is the last filter that the store was brought in line with.
	filter, reflected atomic.Pointer[Filter]
	scopeChanged      task.Signal
	choiceMu          sync.Mutex

	// linksWanted is what the configuration says, which the store follows.
	linksWanted atomic.Bool
	tallyRule   tallyRule
	veil        veil
	takedowns   takedowns
	litter      litter

	// fetching holds the DIDs that are being downloaded.
	fetching sync.Map
	// signalled holds when an untracked account last touched a signal.
	signalled *lru.Cache[syntax.DID, time.Time]
	// position runs ahead of the stored one, past entries that change nothing.
	position atomic.Int64
	advanced task.Signal

	backfilled, failures, skipped atomic.Int64
}

// New returns an index that needs Configure before any other use.
func New(deps *Deps) *Index {
	return &Index{
		deps: deps, ready: make(chan struct{}), tallyRule: defaultTallyRule, litter: litter{least: 2 * linkBudget},
		signalled: perkey.Recent[syntax.DID, time.Time](), numbers: perkey.Recent[string, uint32](),
	}
}

// Start follows the log, unless it already does.
func (ix *Index) Start() {
	if ix.group != nil {
		return
	}
	group := task.NewGroup(context.Background(), ix.deps.Log)
	ix.group = group
	group.Keep(func(ctx context.Context) {
		if ix.persist(ctx, "preparing the index", ix.prepare); ctx.Err() != nil {
			return
		}
		group.Keep(func(ctx context.Context) { ix.persist(ctx, "indexing", ix.readLog) })
		for _, chore := range []func(context.Context) error{
			ix.checkpoint, ix.reflect, ix.runSweep, ix.finishRepublishing, ix.scrub, ix.buildLinks, ix.settleLinks, ix.clearLitter,
		} {
			group.Every(ix.deps.Timing.Tick, func(ctx context.Context) {
				if err := chore(ctx); err != nil {
					ix.deps.Log.Debug("upkeep of the index failed; retrying", zap.Error(err))
				}
			})
		}
		ix.persist(ctx, "removing the version 1 index", ix.dropV1)
	})
}

// persist runs work until it succeeds.
func (ix *Index) persist(ctx context.Context, what string, work func(context.Context) error) {
	for failures := 1; ; failures++ {
		err := work(ctx)
		if err == nil || ctx.Err() != nil {
			return
		}
		if failures == 1 || ix.Err() == nil && ix.deps.DB.Err() == nil {
			ix.deps.Log.Error(what+" failed; retrying", zap.Error(err))
		}
		task.Sleep(ctx, task.Backoff(failures, ix.deps.Timing.Retry, 10*ix.deps.Timing.Retry))
	}
}

// Stop leaves the index as it is.
func (ix *Index) Stop() {
	ix.group.Stop()
	ix.group = nil
}

// Close stops the index for good.
func (ix *Index) Close() error {
	if ix.Stop(); ix.store == nil {
		return nil
	}
	return errors.Join(ix.checkpoint(context.Background()), ix.store.Close())
}

// checkpoint bounds what a crash undoes.
func (ix *Index) checkpoint(context.Context) error {
	if ix.position.Load() > ix.state().Position {
		if err := ix.write(func(*txn) error { return nil }); err != nil {
			return err
		}
	}
	return ix.store.Sync()
}

// Err returns why the index cannot write, or nil.
func (ix *Index) Err() error { return ix.store.Err() }

func (ix *Index) isReady() bool {
	select {
	case <-ix.ready:
		return true
	default:
		return false
	}
}

// Ready returns an error while the index is being migrated or restored. Just after a start it waits for that.
func (ix *Index) Ready() error {
	if !ix.isReady() {
		task.SleepOr(context.Background(), time.Until(ix.opened.Add(ix.deps.Timing.Request)), ix.ready)
	}
	if !ix.isReady() {
		return api.Errorf(http.StatusServiceUnavailable, "IndexNotReady", "the index is being migrated or restored; the log shows its progress")
	}
	return nil
}

// view reads the index, once it is ready.
func (ix *Index) view(read func(*kv.Tx) error) error {
	if err := ix.Ready(); err != nil {
		return err
	}
	return ix.store.View(read)
}

// Changed returns a channel that the next event closes.
func (ix *Index) Changed() <-chan struct{} { return ix.changed.Next() }

// HeadID returns the id of the newest event.
func (ix *Index) HeadID() int64 { return ix.state().LastID }

// Stats returns the totals.
func (ix *Index) Stats() *api.IndexStats {
	s, log := ix.state(), ix.deps.Events
	return &api.IndexStats{
		Repos: s.Repos, Records: s.Records, Queued: s.Queued[Urgent] + s.Queued[Crawled], HeadID: s.LastID,
		Lag:        max(log.Head().Seq-max(ix.position.Load(), s.Position, log.Oldest()-1), 0),
		Backfilled: ix.backfilled.Load(), Failures: ix.failures.Load(), SkippedRecords: ix.skipped.Load(),
		Bytes: ix.store.Size(), WrittenBytes: ix.store.Written(), Migrating: s.Migration != nil, Backlinks: ix.linkStats(&s),
	}
}
