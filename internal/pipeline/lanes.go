package pipeline

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// lane is one account's unfinished events. One worker at a time has it.
type lane struct {
	did     syntax.DID
	strands []*strand
	// scheduled is set while the lane is ready, or with a worker.
	scheduled bool
	parked    int
}

// strand is one source's part of a lane, in that source's order. It waits by
// itself, so what one source sends never holds up what another does. Whoever
// has it, a worker or its wait, may use its answers.
type strand struct {
	lane     *lane
	origin   *Origin
	events   []*event
	isParked bool
	// nudge ends a wait for other sources when the account has moved.
	nudge  task.Bell
	lookup lookup
	probe  probe
	// holders is when the relays that withhold the account were asked.
	holders asked
}

// lanes schedules accounts, one event at a time, in the order in which they became ready.
type lanes struct {
	mu      sync.Mutex
	arrived sync.Cond
	byDID   map[syntax.DID]*lane
	ready   []*lane
	closed  bool
	held    atomic.Int64
}

func (ls *lanes) init() {
	ls.arrived.L = &ls.mu
	ls.byDID = map[syntax.DID]*lane{}
}

func (ls *lanes) close() {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.closed = true
	ls.arrived.Broadcast()
}

func (ls *lanes) push(ev *event) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ls.byDID[ev.DID]
	if l == nil {
		l = &lane{did: ev.DID}
		ls.byDID[ev.DID] = l
	}
	i := slices.IndexFunc(l.strands, func(s *strand) bool { return s.origin == ev.origin })
	if i < 0 {
		i, l.strands = len(l.strands), append(l.strands, &strand{lane: l, origin: ev.origin})
	}
	s := l.strands[i]
	if ev.strand, s.events = s, append(s.events, ev); s.isParked {
		ev.claim.stepAside()
	}
	if ls.schedule(l) {
		ls.arrived.Signal()
	}
}

// schedule makes a lane ready if it has work and nobody has it.
func (ls *lanes) schedule(l *lane) bool {
	if l.scheduled || l.parked == len(l.strands) {
		return false
	}
	l.scheduled, ls.ready = true, append(ls.ready, l)
	return true
}

// next takes a ready lane and returns its oldest event that can be judged, or nil once closed.
func (ls *lanes) next() (oldest *event) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for len(ls.ready) == 0 && !ls.closed {
		ls.arrived.Wait()
	}
	if ls.closed {
		return nil
	}
	l := ls.ready[0]
	ls.ready[0], ls.ready = nil, ls.ready[1:]
	for _, s := range l.strands {
		if !s.isParked && (oldest == nil || s.events[0].received.Before(oldest.received)) {
			oldest = s.events[0]
		}
	}
	return oldest
}

// finish removes the event that next returned, and reports whether that was the
// account's last. Like park it wakes no worker, since the caller is about to ask for more.
func (ls *lanes) finish(ev *event) (last bool) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	s, l := ev.strand, ev.strand.lane
	if s.events[0], s.events = nil, s.events[1:]; len(s.events) == 0 {
		l.strands = slices.DeleteFunc(l.strands, func(other *strand) bool { return other == s })
	}
	if len(l.strands) == 0 {
		delete(ls.byDID, l.did)
		return true
	}
	l.nudgeOthers(s)
	l.scheduled = false
	ls.schedule(l)
	return false
}

func (l *lane) nudgeOthers(s *strand) {
	for _, other := range l.strands {
		if other != s {
			other.nudge.Ring()
		}
	}
}

// park sets aside the strand of the event that next returned.
func (ls *lanes) park(s *strand) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := s.lane
	for _, ev := range s.events {
		ev.claim.stepAside()
	}
	if s.isParked, l.parked, l.scheduled = true, l.parked+1, false; l.parked == 1 {
		ls.held.Add(1)
	}
	ls.schedule(l)
}

func (ls *lanes) resume(s *strand) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := s.lane
	if s.isParked, l.parked = false, l.parked-1; l.parked == 0 {
		ls.held.Add(-1)
	}
	if ls.schedule(l) {
		ls.arrived.Signal()
	}
}

// waits reports whether a source's events for an account are set aside.
func (ls *lanes) waits(did syntax.DID, o *Origin) (parked bool) {
	ls.inspect(did, func(l *lane) {
		parked = slices.ContainsFunc(l.strands, func(s *strand) bool { return s.origin == o && s.isParked })
	})
	return parked
}

// weight returns the memory that a strand's events hold.
func (ls *lanes) weight(s *strand) (bytes int64) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, ev := range s.events {
		bytes += ev.claim.bytes
	}
	return bytes
}

// inspect calls look with an account's lane, if it has one. look must not block.
func (ls *lanes) inspect(did syntax.DID, look func(*lane)) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if l := ls.byDID[did]; l != nil {
		look(l)
	}
}
