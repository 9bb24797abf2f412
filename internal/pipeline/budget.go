package pipeline

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// Every bound here slows the source that reaches it. None discards.
const (
	// maxReady is how many of one source's events may wait for a worker, so
	// that a busy source cannot crowd out a quiet one.
	maxReady = 64
	// maxReplaying is the same for all events older than replayAge together, so
	// that any number of hosts catching up delay live traffic no more than a few would.
	maxReplaying = 256
	replayAge    = 5 * time.Minute

	eventOverhead = 2 << 10
)

// pool bounds the memory of unfinished events. Those that wait for a look-up count only against it.
type pool struct {
	perOrigin, total int64
	bytes            atomic.Int64
}

type budget struct {
	replaying task.Slots
	// Strangers have a pool of their own, so that they cannot use up the operator's sources'.
	chosen, strangers pool
}

func newBudget() *budget {
	return &budget{
		replaying: make(task.Slots, maxReplaying),
		chosen:    pool{perOrigin: 64 << 20, total: 192 << 20},
		strangers: pool{perOrigin: 8 << 20, total: 64 << 20},
	}
}

// claim is what one event holds of the bounds.
type claim struct {
	budget           *budget
	pool             *pool
	origin           *Origin
	bytes            int64
	ready, replaying bool
}

func (b *budget) reserve(ctx context.Context, o *Origin, size int, replay bool) (claim, error) {
	p := &b.chosen
	if o.Stranger.Load() {
		p = &b.strangers
	}
	// A source with nothing unfinished may always go on, whatever others hold.
	for own := o.bytes.Load(); own > p.perOrigin || own > 0 && p.bytes.Load() > p.total; own = o.bytes.Load() {
		if !task.Sleep(ctx, 5*time.Millisecond) {
			return claim{}, ctx.Err()
		}
	}
	if err := o.ready.Take(ctx); err != nil {
		return claim{}, err
	}
	if replay {
		if err := b.replaying.Take(ctx); err != nil {
			o.ready.Free()
			return claim{}, err
		}
	}
	c := claim{budget: b, pool: p, origin: o, bytes: int64(size + eventOverhead), ready: true, replaying: replay}
	o.bytes.Add(c.bytes)
	p.bytes.Add(c.bytes)
	return c, nil
}

// stepAside gives up the event's place in the queue for workers.
func (c *claim) stepAside() {
	if c.ready {
		c.origin.ready.Free()
	}
	if c.replaying {
		c.budget.replaying.Free()
	}
	c.ready, c.replaying = false, false
}

func (c *claim) release() {
	c.stepAside()
	c.origin.bytes.Add(-c.bytes)
	c.pool.bytes.Add(-c.bytes)
}
