package handles

import (
	"context"
	"errors"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
)

// lifetimes says how long each kind of outcome is remembered.
type lifetimes struct{ found, missing, failed time.Duration }

func (l lifetimes) of(err error) time.Duration {
	switch {
	case err == nil:
		return l.found
	case errors.Is(err, ErrNotFound):
		return l.missing
	}
	return l.failed
}

type outcome[V any] struct {
	value   V
	err     error
	expires time.Time
}

// memo remembers the outcomes of look-ups, and runs one at a time for each key.
type memo[K comparable, V any] struct {
	lifetimes lifetimes
	outcomes  *lru.Cache[K, outcome[V]]

	mu sync.Mutex
	// flights has a channel for each look-up under way, which closes at its end.
	flights map[K]chan struct{}
}

func newMemo[K comparable, V any](l lifetimes) *memo[K, V] {
	return &memo[K, V]{lifetimes: l, outcomes: perkey.Recent[K, outcome[V]](), flights: map[K]chan struct{}{}}
}

func (m *memo[K, V]) cached(key K) (outcome[V], bool) {
	o, ok := m.outcomes.Get(key)
	return o, ok && time.Now().Before(o.expires)
}

// get returns what is remembered, or else what lookUp finds. That runs in the
// caller's goroutine and ends with ctx, so nothing outlives those who asked.
func (m *memo[K, V]) get(ctx context.Context, key K, lookUp func(context.Context, K) (V, error)) (value V, err error) {
	own := make(chan struct{})
	for flight := (chan struct{})(nil); flight != own; {
		m.mu.Lock()
		o, ok := m.cached(key)
		if flight = m.flights[key]; flight == nil && !ok {
			flight, m.flights[key] = own, own
		}
		m.mu.Unlock()
		if ok {
			return o.value, o.err
		}
		if flight != own {
			select {
			case <-flight:
			case <-ctx.Done():
				return value, ctx.Err()
			}
		}
	}

	answered := false
	defer func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if close(own); m.flights[key] != own {
			return // it was forgotten meanwhile, so the outcome may be from before the change
		}
		if delete(m.flights, key); answered {
			m.outcomes.Add(key, outcome[V]{value, err, time.Now().Add(m.lifetimes.of(err))})
		}
	}()
	value, err = lookUp(ctx, key)
	// A caller who gave up has learned nothing. A socket's deadline can pass just before ctx notices.
	deadline, bounded := ctx.Deadline()
	answered = ctx.Err() == nil && (!bounded || time.Now().Before(deadline))
	return value, err
}

func (m *memo[K, V]) forget(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.outcomes.Remove(key)
	delete(m.flights, key)
}

func (m *memo[K, V]) forgetAll() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.outcomes.Purge()
	clear(m.flights)
}
