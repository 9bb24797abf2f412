package channel

import (
	"container/list"
	"context"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	// maxLanes is how many accounts may have unfinished events before the channel stops reading on.
	maxLanes = 50_000
	// Beyond maxEntries in all, or laneEntries in one, a lane keeps no further headings.
	maxEntries  = 100_000
	laneEntries = 4 * window
	// maxVerifying bounds the handles that are being checked.
	maxVerifying = 1024

	// ackPatience is how long an ack may take, as a multiple of Timing.Retry.
	ackPatience = 60
)

// Channel is one reader's progress through the index's stream, which any number of takers share.
type Channel struct {
	deps  *Deps
	group *task.Group
	name  string
	// changed announces that a taker may find something.
	changed task.Signal

	mu sync.Mutex
	position
	// restored is set once the stored progress has been read, and dirty while that is out of date.
	restored, dirty bool
	lanes           map[uint32]*lane
	// entries holds those of every lane, by the id that they are sent with.
	entries map[int64]*entry
	// The lanes that can send take turns: in retries if they have failed, and otherwise in ready.
	ready, retries list.List
	// hungry holds those that wait for a refill.
	hungry    map[*lane]bool
	takers    map[*Taker]bool
	verifying int
	sent      int64
	// retired is set from when a configuration stops naming it until one does again.
	retired bool
}

func start(deps *Deps, group *task.Group, name string) *Channel {
	c := &Channel{deps: deps, group: group, name: name, takers: map[*Taker]bool{}}
	c.clear()
	group.Keep(func(ctx context.Context) {
		for ctx.Err() == nil {
			more := deps.Index.Changed()
			c.changed.Broadcast()
			select {
			case <-more:
			case <-ctx.Done():
			}
		}
	})
	group.Every(deps.Timing.Tick, func(context.Context) { c.sweep(time.Now()) })
	group.Keep(func(ctx context.Context) {
		// The progress is one value, so a large one is written less often.
		for task.Sleep(ctx, deps.Timing.Tick*time.Duration(1+c.laneCount()/5000)) {
			if err := c.save(); err != nil {
				deps.Log.Debug("saving a channel's progress failed; retrying", zap.Error(err))
			}
		}
	})
	return c
}

func (c *Channel) clear() {
	c.position, c.lanes, c.entries, c.hungry = position{}, map[uint32]*lane{}, map[int64]*entry{}, map[*lane]bool{}
	c.ready.Init()
	c.retries.Init()
}

func (c *Channel) setRetired(retired bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.retired = retired
	c.changed.Broadcast()
}

func (c *Channel) laneCount() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.lanes)
}

// sweep does all that is a matter of time, and lets takers try again after a failure.
func (c *Channel) sweep(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	patience := ackPatience * c.deps.Timing.Retry
	for _, l := range c.lanes {
		switch {
		case l.taker != nil && l.taker.neglects(l, now.Add(-patience)):
			l.failures, l.neglecter = l.failures+1, l.taker
			c.takeBack(l)
		case !l.pausedUntil.IsZero() && now.After(l.pausedUntil):
			l.pausedUntil = time.Time{}
		}
		c.place(l)
	}
	for t := range c.takers {
		if now.Sub(t.active) > c.deps.Timing.Tick {
			t.excused = t.turn
		}
	}
	c.changed.Broadcast()
}

// Describe returns the channel's figures. Its Lag is 0 only if all is acknowledged.
func (c *Channel) Describe() api.Consumer {
	c.mu.Lock()
	defer c.mu.Unlock()
	out := api.Consumer{Stream: "channel", Channel: c.name}
	if err := c.restore(); err != nil {
		out.LastFailure = api.NewFailure("storage", err.Error())
	}
	out.Cursor, out.Sent, out.WaitingAccounts = c.finished(), c.sent, int64(len(c.lanes))
	out.Lag = c.deps.Index.Beyond(c.Read) + int64(len(c.entries))
	for _, l := range c.lanes {
		if l.spilled != 0 {
			out.Lag += max(l.passed, 1)
		}
	}
	return out
}

// Ack finishes an event, whoever it was sent to. An id that was not sent is ignored.
func (c *Channel) Ack(id int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.entries[id]
	if e == nil || e.taker == nil {
		return
	}
	l, t := e.lane, e.taker
	blocked := t.room() == 0 || c.full() || c.retries.Len() > 0 && t.retryRoom() == 0
	now := time.Now()
	t.acked, t.heard, t.active, l.active, l.failures = max(t.acked, e.turn), now, now, now, 0
	if c.finish(e); l.inTurn != nil && t.room() > 0 || c.hungry[l] || blocked && t.room() > 0 {
		c.changed.Broadcast()
	}
}
