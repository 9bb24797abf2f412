package crawler

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

const (
	maxRequests        = 32
	maxRequestsPerHost = 4
)

// notNow puts a job off for a while, without counting against it.
type notNow time.Duration

func (n notNow) Error() string { return "put off for " + time.Duration(n).String() }

// share bounds concurrent jobs, and keeps a quarter of the places for urgent ones.
type share struct{ any, routine task.Slots }

func newShare(n int) share { return share{make(task.Slots, n), make(task.Slots, n-n/4)} }

func (s share) take(ctx context.Context, urgent bool) error {
	if !urgent {
		if err := s.routine.Take(ctx); err != nil {
			return err
		}
	}
	err := s.any.Take(ctx)
	if err != nil && !urgent {
		s.routine.Free()
	}
	return err
}

func (s share) free(urgent bool) {
	if s.any.Free(); !urgent {
		s.routine.Free()
	}
}

// hosts paces the requests to each PDS.
type hosts struct {
	timing timing.Timing
	all    share

	mu     sync.Mutex
	byName map[string]*host
}

type host struct {
	share
	users       int
	refusals    int
	pausedUntil time.Time
}

// enter waits for a turn on a host. The caller passes leave the outcome of its requests.
func (hs *hosts) enter(ctx context.Context, name string, urgent bool) (leave func(error), err error) {
	h := hs.join(name)
	defer func() {
		if err != nil {
			hs.part(name, h)
		}
	}()
	if err := hs.paused(h); err != nil {
		return nil, err
	}
	// A job does not wait long, or one slow host would come to hold every job.
	patience, cancel := context.WithTimeout(ctx, hs.timing.Request)
	defer cancel()
	if h.take(patience, urgent) != nil {
		return nil, notNow(hs.timing.Request)
	}
	if err := hs.all.take(ctx, urgent); err != nil {
		h.free(urgent)
		return nil, err
	}
	free := func() { hs.all.free(urgent); h.free(urgent) }
	if err := hs.paused(h); err != nil {
		free()
		return nil, err
	}
	return func(outcome error) {
		hs.note(h, outcome)
		free()
		hs.part(name, h)
	}, nil
}

func (hs *hosts) join(name string) *host {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if hs.byName[name] == nil {
		hs.byName[name] = &host{share: newShare(maxRequestsPerHost)}
	}
	hs.byName[name].users++
	return hs.byName[name]
}

func (hs *hosts) part(name string, h *host) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if h.users--; h.users == 0 && h.refusals == 0 {
		delete(hs.byName, name)
	}
}

func (hs *hosts) paused(h *host) error {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if wait := time.Until(h.pausedUntil); wait > 0 {
		return notNow(wait)
	}
	return nil
}

// note pauses a host that says it is overloaded, whether or not it says for how
// long. Any other failure concerns one repository.
func (hs *hosts) note(h *host, outcome error) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	status, now := outbound.StatusOf(outcome), time.Now()
	overloaded := status.Code == http.StatusTooManyRequests || status.Code == http.StatusServiceUnavailable && status.RetryAfter > 0
	switch {
	case !overloaded:
		if now.After(h.pausedUntil) {
			h.refusals = 0
		}
		return
	case now.After(h.pausedUntil):
		h.refusals++
	}
	pause := status.RetryAfter
	if pause == 0 {
		pause = task.Backoff(h.refusals, 5*hs.timing.Retry, 300*hs.timing.Retry)
	}
	if until := now.Add(pause); until.After(h.pausedUntil) {
		h.pausedUntil = until
	}
}
