package ingest

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/pipeline"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/cursor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

const (
	// offlineAfter failures in a row, a host reads offline. It is still probed.
	offlineAfter = 5
	// With this many sources and not one connected, the fault is taken to be ours.
	ownOutageSources = 5

	// The longest pauses, as multiples of the first.
	namedBackoff      = 10
	discoveredBackoff = 900
	authorityBackoff  = 300
)

// source is one firehose.
type source struct {
	in       *Ingester
	endpoint endpoint.Endpoint
	hostID   endpoint.ID
	kind     Kind
	origin   *pipeline.Origin
	// acceptedBefore is the pipeline's total when the source was added.
	acceptedBefore int64
	// wake cuts a backoff short, and retier a wait for the rate limit.
	wake, retier task.Bell
	// disconnected is set while the operator keeps the source stopped.
	disconnected atomic.Bool

	// Only Ingester.tend uses these.
	nearLimit, throttled edge

	mu      sync.Mutex
	listing listing
	loop    *task.Group
	banned  bool
	limits  limits
	limiter tiers.Limiter
	health  health
}

// health is what the loop reports.
type health struct {
	connected   bool
	failures    int
	retryAt     time.Time
	lastFailure *api.Failure
	lastGap     *api.Failure
	// pacedUntil is when the wait for the budget pacedBy ends.
	pacedUntil time.Time
	pacedBy    string
	meter      meter

	sequenceChanges, gaps int64
}

func (in *Ingester) newSource(e endpoint.Endpoint, l listing) *source {
	s := &source{
		in: in, endpoint: e, hostID: endpoint.IDOf(e.Host), kind: l.kind(), listing: l,
		origin: in.pipeline.NewOrigin(e, l.kind() == PDS), acceptedBefore: in.pipeline.Accepted(),
		wake: task.NewBell(), retier: task.NewBell(),
	}
	if s.kind == Mirror {
		s.origin.Cursor = new(cursor.Tracker) // the log is its cursor
	}
	return s
}

func (s *source) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *source) listed() listing {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.listing
}

func (s *source) isRunning() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.loop != nil
}

func (s *source) currentLimits() limits {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.limits
}

func (s *source) setLimits(l limits) {
	s.update(func() { s.limits = l })
	s.in.pipeline.SetAccountLimit(s.origin, l.AccountLimit)
	s.retier.Ring()
}

func (s *source) start() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.loop == nil {
		s.in.running.Add(1)
		s.origin.Offline.Store(false)
		s.health.failures, s.health.retryAt = 0, time.Time{}
		s.loop = task.NewGroup(s.in.group.Context(), s.in.deps.Log)
		s.loop.Keep(s.run)
	}
}

func (s *source) stop() {
	var loop *task.Group
	s.update(func() { loop, s.loop = s.loop, nil })
	if loop != nil {
		s.in.running.Add(-1)
		loop.Stop()
	}
}

// run keeps the source connected. It never gives up.
func (s *source) run(ctx context.Context) {
	f := follower{source: s}
	if s.kind == Mirror {
		s.origin.Cursor.Reset(s.endOfLog())
	}
	for failures, woken := 0, false; ; {
		if !woken && !s.awaitTurn(ctx, failures) {
			return
		}
		began := time.Now()
		err := f.follow(ctx)
		if ctx.Err() != nil {
			return
		}
		if f.progressed || f.dialled && time.Since(began) > 10*s.in.deps.Timing.Retry {
			failures = 0
		}
		fault := classify(err, f.dialled)
		if fault.kind == faultAlias {
			s.recordFailure(fault, 1, 0)
			s.shadow(ctx)
			continue
		}
		var pause time.Duration
		failures, pause = s.backOff(fault, failures)
		s.recordFailure(fault, failures, pause)

		// Anyone may ask for a wake, so it leaves a short pause, and cannot lift a cut-off.
		least := min(pause, s.in.deps.Timing.Retry/2)
		if fault.kind == faultAuthority {
			least = pause
		}
		due := time.Now().Add(pause)
		if !task.Sleep(ctx, least) || !task.SleepOr(ctx, pause-least, s.wake) {
			return
		}
		woken = time.Now().Before(due)
	}
}

// awaitTurn ramps up the dials of discovered hosts.
func (s *source) awaitTurn(ctx context.Context, failures int) bool {
	if l := s.listed(); l.named() {
		return true
	}
	allowance := s.in.dials
	if failures > 1 {
		allowance = s.in.probes
	} else if l := s.currentLimits(); l.tierName != tiers.Default || l.by != api.LimitByTier {
		allowance = s.in.largeDials
	}
	turn := allowance.Reserve()
	defer turn.Cancel() // gives the turn back, unless it has come
	return task.SleepOr(ctx, turn.Delay(), s.wake)
}

func (s *source) backOff(f *fault, failures int) (int, time.Duration) {
	retry := s.in.deps.Timing.Retry
	switch {
	case f.again:
		return 1, task.Backoff(2, retry, 2*retry)
	case f.kind == faultAuthority:
		return failures + 1, authorityBackoff * retry
	case f.kind == faultDial && failures > 1 && s.in.connected.Load() == 0 && s.in.running.Load() >= ownOutageSources:
		return failures, task.Backoff(1, namedBackoff*retry, namedBackoff*retry)
	}
	pause := task.Backoff(failures+1, retry, discoveredBackoff*retry)
	if s.listed().named() {
		pause = task.Backoff(failures+1, retry/2, namedBackoff*retry)
	}
	return failures + 1, max(pause, outbound.StatusOf(f).RetryAfter)
}

// isOffline tells a source that is gone from one that is just reconnecting.
func isOffline(failures int, lastKind string) bool {
	return failures >= offlineAfter || lastKind == faultAuthority || lastKind == faultRelay
}

// recordFailure logs only what the operator named, and only the first of a run.
func (s *source) recordFailure(f *fault, failures int, pause time.Duration) {
	failure := api.NewFailure(f.kind, f.Error())
	var before int
	s.update(func() {
		before = s.health.failures
		s.health.failures, s.health.lastFailure, s.health.retryAt = failures, failure, time.Now().Add(pause)
	})
	s.origin.Offline.Store(isOffline(failures, f.kind))
	if failures == offlineAfter && before < offlineAfter {
		s.in.notify(api.NoticeHostOffline, s, failure.Detail)
	}
	if failures == 1 && s.listed().named() && !errors.Is(f, errSequenceChanged) {
		s.in.deps.Log.Warn("source failed; retrying", zap.Stringer("url", s.endpoint), zap.String("kind", f.kind), zap.String("detail", failure.Detail))
	}
}

func (s *source) setConnected(connected bool) {
	s.update(func() { s.health.connected = connected })
	if connected {
		s.origin.Offline.Store(false)
		s.in.connected.Add(1)
	} else {
		s.in.connected.Add(-1)
	}
}

func (s *source) recordGap(kind, detail string) {
	gap := api.NewFailure(kind, detail)
	var recent bool
	s.update(func() {
		recent = s.health.lastGap != nil && gap.At-s.health.lastGap.At < 60
		s.health.lastGap = gap
		s.health.gaps++
	})
	s.in.gaps.Add(1)
	if !recent && s.listed().named() {
		s.in.deps.Log.Warn("events from a source may be missing", zap.Stringer("url", s.endpoint), zap.String("kind", kind), zap.String("detail", gap.Detail))
	}
}

// pace waits until a direct PDS's tier allows one more event. Meanwhile the
// socket is not read, which is what slows the host.
func (s *source) pace(ctx context.Context) error {
	for s.kind == PDS {
		now, active := time.Now(), s.in.deps.Journal.Accounts.Counts(s.hostID).Active
		s.mu.Lock()
		wait, short := s.limiter.Take(s.limits.Tier, active, now)
		s.mu.Unlock()
		if wait == 0 {
			break
		}
		s.update(func() { s.health.pacedUntil, s.health.pacedBy = now.Add(wait), short })
		if !task.SleepOr(ctx, wait, s.retier) {
			return ctx.Err()
		}
		s.update(func() { s.health.pacedUntil = time.Now() })
	}
	return nil
}
