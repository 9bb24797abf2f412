package pipeline

import (
	"context"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task/fair"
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

	// maxStuck is how much of a source's memory an account that does not resolve may keep when that runs out.
	maxStuck = 4 << 20

	eventOverhead = 2 << 10
)

// The memory of unfinished events is shared out by source. Those that wait count
// only against that. Strangers have a pool of their own, so that they cannot use up the operator's sources'.
var (
	chosenMemory   = fair.Limits{Floor: 64 << 10, Each: 64 << 20, Total: 192 << 20}
	strangerMemory = fair.Limits{Floor: 64 << 10, Each: 8 << 20, Total: 64 << 20}
)

type budget struct{ replaying, chosen, strangers *fair.Pool[*Origin] }

func newBudget() *budget {
	return &budget{
		replaying: fair.NewPool[*Origin](fair.Limits{Each: maxReady, Total: maxReplaying}),
		chosen:    fair.NewPool[*Origin](chosenMemory),
		strangers: fair.NewPool[*Origin](strangerMemory),
	}
}

// claim is what one event holds of the bounds.
type claim struct {
	budget           *budget
	memory           *fair.Pool[*Origin]
	origin           *Origin
	bytes            int64
	ready, replaying bool
}

// reserve waits for room. calm is how long after one wait for memory the next begins a new run.
func (b *budget) reserve(ctx context.Context, o *Origin, size int, replay bool, calm time.Duration) (claim, error) {
	c := claim{budget: b, memory: b.chosen, origin: o, bytes: int64(size + eventOverhead)}
	if o.Stranger.Load() {
		c.memory = b.strangers
	}
	if !c.memory.TryTake(o, c.bytes) {
		if now := time.Now(); now.Sub(o.lastFull.get()) > calm {
			o.firstFull.set(now)
		}
		o.full.Store(true)
		err := c.memory.Take(ctx, o, c.bytes)
		o.full.Store(false)
		if o.lastFull.set(time.Now()); err != nil {
			return c, err
		}
	}
	err := o.ready.Take(ctx)
	if c.ready = err == nil; c.ready && replay {
		err = b.replaying.Take(ctx, o, 1)
		c.replaying = err == nil
	}
	if err != nil {
		c.release()
	}
	return c, err
}

// heldBack reports whether the source is out of memory, and has been slowed by
// that for limit. Its events then stop waiting for rivals, or one that stays far
// behind would drag it down to its own delay.
func (o *Origin) heldBack(now time.Time, limit time.Duration) bool {
	return o.full.Load() && now.Sub(o.firstFull.get()) >= limit
}

// stepAside gives up the event's place in the queue for workers.
func (c *claim) stepAside() {
	if c.ready {
		c.origin.ready.Free()
	}
	if c.replaying {
		c.budget.replaying.Free(c.origin, 1)
	}
	c.ready, c.replaying = false, false
}

func (c *claim) release() {
	c.stepAside()
	c.memory.Free(c.origin, c.bytes)
}
