package crawler

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// maxJobs is how many jobs of each class are under way, most of them waiting
// for their host. Each class has its own, so a long crawl delays no live account.
var maxJobs = [...]int{index.Urgent: 128, index.Crawled: 256, index.Audit: 32}

// dispatchPause lets finished jobs gather between looks at the queue.
const dispatchPause = 5 * time.Millisecond

// backfill works off the index's queue.
type backfill struct {
	deps   *Deps
	index  *index.Index
	banned func(host string) bool
	hosts  hosts
	// verifying leaves CPU for live ingest.
	verifying task.Slots
	finished  task.Bell

	mu      sync.Mutex
	busy    map[syntax.DID]bool
	running [len(maxJobs)]int
}

func newBackfill(c *Crawler) *backfill {
	return &backfill{
		deps: c.deps, index: c.index, banned: c.banned, hosts: hosts{timing: c.deps.Timing, all: newShare(maxRequests), byName: map[string]*host{}},
		verifying: make(task.Slots, max(runtime.GOMAXPROCS(0)/2, 1)), finished: task.NewBell(), busy: map[syntax.DID]bool{},
	}
}

func (b *backfill) run(ctx context.Context) {
	jobs := task.NewGroup(ctx, b.deps.Log)
	defer jobs.Stop()
	poll := time.NewTicker(b.deps.Timing.Tick / 4)
	defer poll.Stop()
	for task.Sleep(ctx, dispatchPause) {
		changed := b.index.Changed()
		for class := range maxJobs {
			for _, job := range b.claim(index.Class(class)) {
				jobs.Go(func(ctx context.Context) {
					defer b.release(job)
					b.do(ctx, job)
				})
			}
		}
		select {
		case <-changed:
		case <-b.finished:
		case <-poll.C:
		case <-ctx.Done():
		}
	}
}

func (b *backfill) claim(class index.Class) []index.Job {
	b.mu.Lock()
	defer b.mu.Unlock()
	free := maxJobs[class] - b.running[class]
	if free == 0 || b.deps.DB.Err() != nil {
		return nil
	}
	jobs, err := b.index.Due(class, free, func(did syntax.DID) bool { return b.busy[did] })
	if err != nil {
		b.deps.Log.Error("reading the backfill queue failed", zap.Error(err))
		return nil
	}
	for _, job := range jobs {
		b.busy[job.DID] = true
		b.running[class]++
	}
	return jobs
}

func (b *backfill) release(job index.Job) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.busy, job.DID)
	b.running[job.Class]--
	b.finished.Ring()
}

// do runs a job, and if it fails, queues it again with the reason.
func (b *backfill) do(ctx context.Context, job index.Job) {
	w := work{backfill: b, Job: job}
	err := task.Recover(b.deps.Log, func() error { return w.run(ctx) })
	if err == nil || ctx.Err() != nil {
		return
	}
	if later, ok := errors.AsType[notNow](err); ok {
		err = b.index.Defer(job, time.Duration(later))
	} else if errors.Is(err, resolver.ErrOutage) {
		err = b.index.Defer(job, 10*b.deps.Timing.Retry)
	} else {
		failure := api.NewFailure(reasonFor(err), reject.DetailOf(err))
		rejection := api.Rejection{At: failure.At, Reason: failure.Kind, Detail: failure.Detail, Source: w.identity.PDS.Host}
		err = b.index.Fail(job, rejection, outbound.StatusOf(err).RetryAfter)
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
