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

	// Events that wait for a look-up count only against these bounds on memory.
	maxOriginBytes = 64 << 20
	maxTotalBytes  = 192 << 20
	eventOverhead  = 2 << 10
)

type budget struct {
	replaying task.Slots
	bytes     atomic.Int64
}

// claim is what one event holds of the bounds.
type claim struct {
	budget           *budget
	origin           *Origin
	bytes            int64
	ready, replaying bool
}

func (b *budget) reserve(ctx context.Context, o *Origin, size int, replay bool) (claim, error) {
	// A source with nothing unfinished may always go on, whatever others hold.
	for own := o.bytes.Load(); own > maxOriginBytes || own > 0 && b.bytes.Load() > maxTotalBytes; own = o.bytes.Load() {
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
	c := claim{budget: b, origin: o, bytes: int64(size + eventOverhead), ready: true, replaying: replay}
	o.bytes.Add(c.bytes)
	b.bytes.Add(c.bytes)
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
	c.budget.bytes.Add(-c.bytes)
}
