package pipeline

import (
	"sync"
	"sync/atomic"

	"github.com/bluesky-social/indigo/atproto/syntax"
)

// lane is one account's unfinished events. At any time it is ready, with one
// worker, or parked with one wait; whoever has it may use its answers.
type lane struct {
	did      syntax.DID
	events   []*event
	isParked bool

	// waitingFor is the origin of the event that the lane was last parked for.
	waitingFor *Origin
	lookup     lookup
	probe      probe
	// useExpired is set once renewing an expired identity has failed.
	useExpired bool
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
		ls.ready = append(ls.ready, l)
		ls.arrived.Signal()
	}
	ev.lane = l
	l.events = append(l.events, ev)
	if l.isParked {
		ev.claim.stepAside()
	}
}

// next takes a ready lane and returns its first event, or nil once closed.
func (ls *lanes) next() *event {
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
	return l.events[0]
}

// finish removes the event that next returned. It wakes nobody, since the
// caller is about to ask for more.
func (ls *lanes) finish(ev *event) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ev.lane
	l.events[0], l.events = nil, l.events[1:]
	if len(l.events) == 0 {
		delete(ls.byDID, l.did)
	} else {
		ls.ready = append(ls.ready, l)
	}
}

func (ls *lanes) park(l *lane) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l.isParked = true
	ls.held.Add(1)
	for _, ev := range l.events {
		ev.claim.stepAside()
	}
}

func (ls *lanes) resume(l *lane) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l.isParked = false
	ls.held.Add(-1)
	ls.ready = append(ls.ready, l)
	ls.arrived.Signal()
}

func (ls *lanes) parked(did syntax.DID) bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ls.byDID[did]
	return l != nil && l.isParked
}
