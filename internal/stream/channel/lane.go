package channel

import (
	"cmp"
	"container/list"
	"slices"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
)

// greetingIDs plus an account's number is the id of its greeting: the identity
// event that comes before all others of it. The stream's ids stay below this,
// and the sum below 2^53.
const greetingIDs = 1 << 52

// entry is an unfinished event.
type entry struct {
	index.Heading
	lane *lane
	// greets is set for a greeting. Its heading has no ID, unless an event of the account itself serves as one.
	greets bool
	// handle is set once that of an identity event has been checked.
	handle syntax.Handle
	// taker is the last that it was sent to, and turn its number there.
	taker *Taker
	turn  int64
}

func (e *entry) wireID() int64 { return cmp.Or(e.ID, greetingIDs+int64(e.Repo)) }

// lane is one account's unfinished events.
type lane struct {
	repo uint32
	// out holds what was sent, by subject, all of it to one taker. alone is set if nothing may join it.
	out   map[string]*entry
	taker *Taker
	alone bool
	// lastTurn is that of the last entry sent, and active the time of the last send or ack.
	lastTurn int64
	active   time.Time
	// waiting follows, in order.
	waiting []*entry
	// spilled, unless 0, is the id from which its events are only in the stream. passed estimates their number.
	spilled, passed int64

	verifying bool
	// failures counts how often it was refused or neglected since its last ack.
	failures    int
	pausedUntil time.Time
	// neglecter is the taker that last let it wait in vain, and may have hung.
	neglecter *Taker
	// inTurn is its place in queue, which holds it while it can send.
	queue  *list.List
	inTurn *list.Element
}

func (l *lane) size() int { return len(l.out) + len(l.waiting) }

// canSend is the rule of order. A live event goes alone. Others may be out
// together, but not two of one subject, of which the older could be handled last.
func (l *lane) canSend() bool {
	if len(l.waiting) == 0 || l.verifying || !l.pausedUntil.IsZero() {
		return false
	}
	next := l.waiting[0]
	return len(l.out) == 0 || !l.alone && !next.Live && l.out[next.Subject] == nil
}

// unfinished returns the lowest id that is, or 0, and whether the greeting is.
func (l *lane) unfinished() (from int64, greeting bool) {
	from = l.spilled
	note := func(e *entry) {
		if greeting = greeting || e.greets; e.ID != 0 && (from == 0 || e.ID < from) {
			from = e.ID
		}
	}
	for _, e := range l.out {
		note(e)
	}
	for _, e := range l.waiting[:min(len(l.waiting), 2)] { // only a greeting comes before the lowest
		note(e)
	}
	return from, greeting
}

// waitIn moves the lane to the end of a queue, which may be nil, unless it is in that one.
func (l *lane) waitIn(queue *list.List) {
	if l.queue == queue {
		return
	}
	if l.queue != nil {
		l.queue.Remove(l.inTurn)
	}
	if l.queue, l.inTurn = queue, nil; queue != nil {
		l.inTurn = queue.PushBack(l)
	}
}

func (c *Channel) lane(repo uint32) *lane {
	if c.lanes[repo] == nil {
		c.lanes[repo] = &lane{repo: repo, out: map[string]*entry{}}
	}
	return c.lanes[repo]
}

// add appends an event to its lane, or spills the lane there and reports false.
// A lane always has room for one, so that no account waits for another's acks.
func (c *Channel) add(l *lane, h index.Heading, greets bool) bool {
	if l.size() >= laneEntries || l.size() > 0 && len(c.entries) >= maxEntries {
		l.spilled = h.ID
		return false
	}
	e := &entry{Heading: h, lane: l, greets: greets}
	l.waiting, c.entries[e.wireID()] = append(l.waiting, e), e
	c.place(l)
	return true
}

// place files a lane that has changed, and drops one that has nothing left.
func (c *Channel) place(l *lane) {
	switch {
	case !l.canSend():
		l.waitIn(nil)
	case l.failures > 0:
		l.waitIn(&c.retries)
	default:
		l.waitIn(&c.ready)
	}
	if l.spilled != 0 && (l.size() == 0 || len(l.waiting) == 0 && len(l.out) < laneEntries/2 && len(c.entries) < maxEntries) {
		c.hungry[l] = true
	} else {
		delete(c.hungry, l)
	}
	if l.size() == 0 && l.spilled == 0 {
		delete(c.lanes, l.repo)
	}
}

func (c *Channel) finish(e *entry) {
	l := e.lane
	if l.out[e.Subject] == e {
		delete(l.out, e.Subject)
	} else {
		l.waiting = slices.DeleteFunc(l.waiting, func(other *entry) bool { return other == e })
	}
	if len(l.out) == 0 {
		l.taker = nil
	}
	delete(c.entries, e.wireID())
	c.dirty = true
	c.place(l)
}

// takeBack has what is out sent again, to any taker.
func (c *Channel) takeBack(l *lane) {
	back := make([]*entry, 0, l.size())
	for _, e := range l.out {
		back = append(back, e)
	}
	slices.SortFunc(back, func(a, b *entry) int { return cmp.Compare(a.ID, b.ID) })
	clear(l.out)
	l.waiting, l.taker = append(back, l.waiting...), nil
	c.place(l)
}
