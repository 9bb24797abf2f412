package crawler

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/fair"
)

const (
	maxJobsPerHost = 4
	// maxHosts bounds the jobs of a share, its floors included.
	maxHosts = 256
	// maxLookups is how many jobs of each class may wait for a look-up.
	maxLookups = 32
	// maxBarePauses doublings reach the longest pause.
	maxBarePauses = 7
)

// share is the places for one kind of job. Every host may have one, however slow the others are.
type share struct {
	*fair.Pool[endpoint.ID]
	taken int
}

// hosts decides which lanes may start a job. A job that may not
// start stays in the queue, where it costs nothing.
type hosts struct {
	retry   time.Duration
	lookups *fair.Pool[index.Class]

	mu sync.Mutex
	// One of each host's places is kept for urgent jobs.
	urgent, routine share
	pauses          map[endpoint.ID]pause
}

type pause struct {
	refusals int
	until    time.Time
}

func newHosts(retry time.Duration) *hosts {
	return &hosts{
		retry: retry, pauses: map[endpoint.ID]pause{}, lookups: fair.NewPool[index.Class](fair.Limits{Floor: maxLookups}),
		urgent:  share{Pool: fair.NewPool[endpoint.ID](fair.Limits{Floor: 1, Each: maxJobsPerHost, Total: 32})},
		routine: share{Pool: fair.NewPool[endpoint.ID](fair.Limits{Floor: 1, Each: maxJobsPerHost - 1, Total: 32})},
	}
}

func (hs *hosts) shareOf(lane index.Lane) *share {
	if lane.Class == index.Urgent {
		return &hs.urgent
	}
	return &hs.routine
}

// take reports whether a job of the lane may start. If so, free must follow.
func (hs *hosts) take(lane index.Lane) bool {
	if lane.Host == 0 {
		return hs.lookups.TryTake(lane.Class, 1)
	}
	hs.mu.Lock()
	defer hs.mu.Unlock()
	s, busy := hs.shareOf(lane), hs.urgent.Held(lane.Host)+hs.routine.Held(lane.Host)
	if s.taken == maxHosts || busy == maxJobsPerHost || time.Now().Before(hs.pauses[lane.Host].until) || !s.TryTake(lane.Host, 1) {
		return false
	}
	s.taken++
	return true
}

func (hs *hosts) free(lane index.Lane) {
	if lane.Host == 0 {
		hs.lookups.Free(lane.Class, 1)
		return
	}
	hs.mu.Lock()
	defer hs.mu.Unlock()
	s := hs.shareOf(lane)
	s.Free(lane.Host, 1)
	s.taken--
}

// isBareLimit reports a 429 that names no wait. Bridgy Fed refuses exports for good in that way.
func isBareLimit(status outbound.StatusError) bool {
	return status.Code == http.StatusTooManyRequests && status.RetryAfter == 0
}

func isOverload(status outbound.StatusError) bool {
	return status.Code == http.StatusTooManyRequests || status.Code == http.StatusServiceUnavailable && status.RetryAfter > 0
}

// awaitPause holds up a job that makes many requests, while its host is paused.
func (hs *hosts) awaitPause(ctx context.Context, host endpoint.ID) error {
	for {
		hs.mu.Lock()
		wait := time.Until(hs.pauses[host].until)
		hs.mu.Unlock()
		if wait <= 0 || !task.Sleep(ctx, wait) {
			return ctx.Err()
		}
	}
}

// walled reports whether the host has refused everything through its longest pause.
func (hs *hosts) walled(host endpoint.ID) bool {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	return hs.pauses[host].refusals >= maxBarePauses
}

// note pauses a host that says it is overloaded, whether or not it says for how
// long. Any other failure concerns one repository.
func (hs *hosts) note(host endpoint.ID, outcome error) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	p, status, now := hs.pauses[host], outbound.StatusOf(outcome), time.Now()
	switch {
	case !isOverload(status):
		if now.After(p.until) {
			delete(hs.pauses, host)
		}
		return
	case now.After(p.until):
		p.refusals++
	}
	wait := status.RetryAfter
	if wait == 0 && p.refusals > maxBarePauses {
		wait = 5 * hs.retry // longer pauses have not helped, and starve the host's other work
	} else if wait == 0 {
		wait = task.Backoff(p.refusals, 5*hs.retry, 300*hs.retry)
	}
	if until := now.Add(wait); until.After(p.until) {
		p.until = until
	}
	hs.pauses[host] = p
}
