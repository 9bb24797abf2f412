package channel

import (
	"container/list"
	"context"
	"errors"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	// window is how far a socket is sent ahead of its latest ack. Without one, a
	// slow client's pongs would wait behind megabytes of events, and it would hang up.
	window = 1024
	// takeBytes bounds the records that are loaded at once.
	takeBytes = 256 << 10
)

// ErrRetired means that no site serves the channel any more.
var ErrRetired = errors.New("the channel is no longer configured")

// Message is an event in Tap's JSON.
type Message struct {
	ID   int64
	Text []byte
	// retry is set if its account has failed since its last ack.
	retry bool
}

// Taker is one socket's or webhook's share of a channel. Take is for one goroutine.
type Taker struct {
	channel *Channel
	// single is set if it is given one event at a time, and one for each account.
	single bool

	// Events are numbered as they are sent. turn is the last, acked the highest
	// that was acknowledged, and excused the last before a silence. So events that
	// are never acknowledged do not close the window.
	turn, acked, excused int64
	// retried is the turn of the last retry, and retrying counts those of a webhook that are under way.
	retried  int64
	retrying int
	// heard is the time of the last ack, and active that of the last ack or send.
	heard, active time.Time
}

// Join adds a taker, which must Leave.
func (c *Channel) Join() *Taker { return c.join(new(Taker)) }

func (c *Channel) join(t *Taker) *Taker {
	c.mu.Lock()
	defer c.mu.Unlock()
	t.channel, c.takers[t] = c, true
	return t
}

// Leave has all that it did not acknowledge sent again.
func (t *Taker) Leave() {
	c := t.channel
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.takers, t)
	for _, l := range c.lanes {
		if l.taker == t {
			c.takeBack(l)
		}
	}
	c.changed.Broadcast()
}

// Busy reports whether it has events out beyond its latest ack.
func (t *Taker) Busy() bool {
	t.channel.mu.Lock()
	defer t.channel.mu.Unlock()
	for _, l := range t.channel.lanes {
		if l.taker == t && l.lastTurn > t.acked {
			return true
		}
	}
	return false
}

// room is 0 until half of the window is free, so that events go in batches.
func (t *Taker) room() int {
	ahead := int(t.turn - max(t.acked, t.excused))
	switch {
	case t.single:
		return 1
	case ahead > window/2:
		return 0
	}
	return window - ahead
}

// retryRoom is the share of the room for accounts that have failed. They go first,
// so that a backfill does not starve them. But they may be always due and never
// acknowledged, so they get too little to close the window or to take every post.
func (t *Taker) retryRoom() int {
	if t.single && t.retrying >= maxPosts/2 || !t.single && t.retried > max(t.acked, t.excused) {
		return 0
	}
	return min(t.room(), window/4)
}

// neglects reports whether a lane has waited since before the deadline, other
// than behind events that the taker is still working through.
func (t *Taker) neglects(l *lane, deadline time.Time) bool {
	return !t.single && l.active.Before(deadline) && (t.acked >= l.lastTurn || t.heard.Before(deadline))
}

// Take returns events to send. With none, more announces when to ask again, as it does after an error.
func (t *Taker) Take(ctx context.Context) (messages []Message, more <-chan struct{}, err error) {
	c := t.channel
	for again := true; again && len(messages) == 0 && err == nil && ctx.Err() == nil; {
		more = c.changed.Next()
		if err = c.deps.Index.Ready(); err == nil {
			messages, again, err = t.step()
		}
	}
	return messages, more, err
}

// step holds the lock for one bounded piece of work, and reports whether there may be another.
func (t *Taker) step() (messages []Message, again bool, err error) {
	c := t.channel
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.retired {
		return nil, false, ErrRetired
	}
	if err := c.restore(); err != nil || t.room() == 0 {
		return nil, false, err
	}
	picked := t.pick(&c.retries, t.retryRoom())
	if len(picked) == 0 {
		picked = t.pick(&c.ready, t.room())
	}
	if len(picked) > 0 {
		messages, err = t.load(picked)
		return messages, true, err
	}
	refilled, err := c.refill()
	if err != nil {
		return nil, false, err
	}
	moved, err := c.advance()
	if (refilled || moved) && len(c.takers) > 1 {
		c.changed.Broadcast() // it may have found events for another's accounts
	}
	return nil, refilled || moved, err
}

// mayTake keeps an account with its taker while it has events out, which keeps
// them in order. One that was neglected goes to another taker, if there is one.
func (t *Taker) mayTake(l *lane) bool {
	if l.taker != nil {
		return l.taker == t
	}
	return l.failures == 0 || l.neglecter != t || len(t.channel.takers) == 1
}

// pick marks as out what may go now.
func (t *Taker) pick(queue *list.List, room int) (picked []*entry) {
	c, size := t.channel, 0
	for next := queue.Front(); next != nil && len(picked) < room && size < takeBytes; {
		l := next.Value.(*lane)
		if next = next.Next(); !t.mayTake(l) {
			continue
		}
		for l.canSend() && len(picked) < room && size < takeBytes && c.hasHandle(l.waiting[0]) {
			e := l.waiting[0]
			l.waiting[0] = nil
			l.waiting, l.out[e.Subject] = l.waiting[1:], e
			l.taker, l.alone = t, e.Live || t.single
			picked, size = append(picked, e), size+e.Size
		}
		l.waitIn(nil) // what it has left waits for the others
		c.place(l)
	}
	return picked
}

// load reads the picked events, and finishes those that are not to be sent after all.
func (t *Taker) load(picked []*entry) (messages []Message, err error) {
	c, headings := t.channel, make([]index.Heading, len(picked))
	for i, e := range picked {
		headings[i] = e.Heading
	}
	loaded, err := c.deps.Index.Load(headings)
	var sent []*entry
	for i := 0; i < len(picked) && err == nil; i++ {
		e := picked[i]
		var text []byte
		if text, err = c.render(e, loaded[i]); text != nil {
			messages, sent = append(messages, Message{e.wireID(), text, e.lane.failures > 0}), append(sent, e)
		} else if err == nil {
			c.Doubt.note(e.Subject != "", loaded[i].Head)
			c.finish(e)
		}
	}
	if err != nil {
		for _, e := range picked {
			if e.lane.taker != nil {
				c.takeBack(e.lane)
			}
		}
		return nil, err
	}
	t.number(sent)
	return messages, nil
}

// number gives turns only to what is sent, since no ack would come for the rest.
func (t *Taker) number(sent []*entry) {
	now := time.Now()
	for _, e := range sent {
		t.turn++
		e.taker, e.turn, e.lane.lastTurn, e.lane.active, t.active = t, t.turn, t.turn, now, now
		if e.lane.failures == 0 {
			continue
		}
		if t.retried = t.turn; t.single {
			t.retrying++
		}
	}
	t.channel.sent += int64(len(sent))
}

// release follows each of a webhook's messages, once its post is free for another.
func (t *Taker) release(m Message) {
	if !m.retry {
		return
	}
	t.channel.mu.Lock()
	defer t.channel.mu.Unlock()
	t.retrying--
	t.channel.changed.Broadcast()
}

// fail has an event sent again after a pause, which grows while its account gets no ack.
func (t *Taker) fail(id int64) {
	c := t.channel
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.entries[id]; e != nil {
		l, retry := e.lane, c.deps.Timing.Retry
		l.failures++
		l.pausedUntil = time.Now().Add(task.Backoff(l.failures, retry, 10*retry))
		c.takeBack(l)
	}
}
