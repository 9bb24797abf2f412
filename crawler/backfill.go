package crawler

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/fair"
)

// dispatchPause lets changes of the queue gather between looks at it.
const dispatchPause = 5 * time.Millisecond

// backfill works off the index's queue.
type backfill struct {
	deps    *Deps
	index   *index.Index
	banned  func(host string) bool
	hosts   *hosts
	running sync.WaitGroup
	// These are the turns at verifying and applying a download. They leave CPU for
	// live ingest and bound memory, and a large repository holds up only large ones.
	small, large *fair.Pool[endpoint.ID]
	// proving is the turns at a step of a walk, which must not wait for whole repositories to be applied.
	proving, longWalks *fair.Pool[endpoint.ID]
	habits             *habits
	strategy           *atomic.Int32
	walks              *walkCounts
}

func newBackfill(c *Crawler) *backfill {
	turns := func(n int) *fair.Pool[endpoint.ID] {
		return fair.NewPool[endpoint.ID](fair.Limits{Each: int64(n), Total: int64(n)})
	}
	return &backfill{
		deps: c.deps, index: c.index, banned: c.banned, hosts: newHosts(c.deps.Timing.Retry),
		small: turns(max(runtime.GOMAXPROCS(0)/2, 1)), large: turns(1), proving: turns(max(runtime.GOMAXPROCS(0)/2, 1)),
		longWalks: fair.NewPool[endpoint.ID](fair.Limits{Each: 1, Total: maxLongWalks}),
		habits:    newHabits(c.deps.Timing.Retry), strategy: &c.strategy, walks: &c.walks,
	}
}

func (b *backfill) run(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer b.running.Wait()
	defer cancel()
	for task.Sleep(ctx, dispatchPause) {
		changed := b.index.Queued()
		// One job for each lane in turn, until none may start another.
		for lanes := b.index.DueLanes(); len(lanes) > 0 && ctx.Err() == nil; {
			lanes = slices.DeleteFunc(lanes, func(lane index.Lane) bool { return !b.start(ctx, lane) })
		}
		task.SleepOr(ctx, b.deps.Timing.Tick/4, changed)
	}
}

// start reports whether it has started a job of the lane.
func (b *backfill) start(ctx context.Context, lane index.Lane) bool {
	if !b.hosts.take(lane) {
		return false
	}
	job, found, err := b.index.Claim(lane)
	if err != nil {
		b.deps.Log.Error("reading the backfill queue failed", zap.Error(err))
	}
	if !found {
		b.hosts.free(lane)
		return false
	}
	b.running.Go(func() {
		defer b.index.Release(job)
		defer b.hosts.free(lane)
		b.do(ctx, job)
	})
	return true
}

// do runs a job, and if it fails, queues it again with the reason.
func (b *backfill) do(ctx context.Context, job index.Job) {
	w := work{backfill: b, Job: job}
	err := task.Recover(b.deps.Log, func() error { return w.run(ctx) })
	if err == nil || ctx.Err() != nil {
		return
	}
	if errors.Is(err, resolver.ErrOutage) {
		err = b.index.Defer(job, 10*b.deps.Timing.Retry)
	} else {
		failure := api.NewFailure(reasonFor(err), reject.DetailOf(err))
		rejection := api.Rejection{At: failure.At, Reason: failure.Kind, Detail: failure.Detail, Source: w.identity.PDS.Host}
		err = b.index.Fail(job, index.Failure{Rejection: rejection, Wait: outbound.StatusOf(err).RetryAfter, Refused: w.refused, Denied: w.denied(err)})
	}
	if err != nil {
		task.Sleep(ctx, b.deps.Timing.Retry) // storage is failing, which health reports
	}
}

func reasonFor(err error) string {
	switch reason := reject.ReasonOf(err); {
	case reason != reject.Internal:
		return reason.String()
	case errors.Is(err, car.ErrTruncated):
		return "truncated"
	case errors.Is(err, index.ErrBehind):
		return "behind"
	case errors.Is(err, errExportRefused):
		return "export_refused"
	case errors.Is(err, errTooSlow):
		return "too_slow"
	case errors.Is(err, errBanned):
		return "banned"
	case errors.Is(err, resolver.ErrNotFound):
		return reject.DIDNotFound.String()
	case errors.Is(err, outbound.ErrRefused):
		return "refused_address"
	case outbound.StatusOf(err).Code == 429:
		return "rate_limited"
	}
	return "fetch_failed"
}
