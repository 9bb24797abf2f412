// Package compare reads two firehoses, and reports how they differ.
package compare

import (
	"hash/maphash"
	"slices"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
)

// An event is remembered for this long, and while there are no more than this
// many. Its twin must come by then.
const (
	memory    = 10 * time.Minute
	maxEvents = 400_000
)

// side is one of the two streams.
type side uint8

const (
	first side = iota
	second
)

func (s side) other() side { return 1 - s }

// key is what both streams agree on about an event. Relays renumber, restamp
// the time and strip the handle, so several events but commits may share one.
type key struct {
	did  syntax.DID
	kind firehose.Kind
	// detail is a rev or a status.
	detail string
}

func keyOf(f *firehose.Frame) key {
	if f.Kind == firehose.Account {
		return key{f.DID, f.Kind, api.StatusName(f.Active, f.Status)}
	}
	return key{f.DID, f.Kind, string(f.Rev)}
}

var digestSeed = maphash.MakeSeed()

// digestOf tells apart one stream's events with the same key. It is never zero.
func digestOf(f *firehose.Frame) uint64 {
	if f.Kind == firehose.Commit {
		return 1
	}
	return maphash.Comparable(digestSeed, [2]string{f.Time, f.Handle}) | 1
}

// isComparable reports whether both streams ought to carry f. That an account is
// throttled describes only the relay that says so.
func isComparable(f *firehose.Frame) bool {
	const maxText = 2048 // the longest DID
	isEvent := f.Kind >= firehose.Commit && f.Kind <= firehose.Account
	return isEvent && f.Status != api.StatusThrottled && len(f.DID)+len(f.Rev)+len(f.Status) <= maxText
}

// event is one event, as seen on one stream or on both.
type event struct {
	key     key
	account *account
	// from is the stream that had it first: at that moment, and as its nth event.
	from side
	at   time.Duration
	nth  int64
	// digests tell a repeat from a further event with the same key. Zero is not seen.
	digests [2]uint64
	// owed is set while the other stream has yet to deliver it.
	owed bool
	// followsShared is set if both streams had already carried the account.
	followsShared bool
}

type account struct {
	events int
	revs   [2]syntax.TID
	shared bool
}

// ledger pairs the events of two streams. Times count from when both were connected.
type ledger struct {
	edge     edge
	queue    []*event
	byKey    map[key][]*event
	accounts map[syntax.DID]*account

	seen   [2]int64
	shared int64
	owed   [2]int64
	// excused counts the events that were left out for being at the start.
	excused  int64
	delays   delays
	findings findings

	// closed is set once the run is over, and only what is owed is still awaited.
	closed bool
	// settledAt is when something that was owed last came.
	settledAt time.Duration
}

func newLedger(wait time.Duration) *ledger {
	return &ledger{edge: edge{wait: wait}, byKey: map[key][]*event{}, accounts: map[syntax.DID]*account{}, delays: delays{}}
}

func (l *ledger) add(s side, f *firehose.Frame, now time.Duration) {
	if !isComparable(f) {
		return
	}
	l.forget(now - memory)
	k, digest := keyOf(f), digestOf(f)
	alike := l.byKey[k]
	twin := l.twinAmong(alike, s, now)
	repeat := slices.ContainsFunc(alike, func(e *event) bool { return e.digests[s] == digest })
	if l.closed && twin < 0 {
		return
	}
	l.seen[s]++
	if repeat {
		l.findings.note(s, repeats, k)
	}
	var e *event
	switch {
	case twin >= 0:
		e = alike[twin]
		l.pair(e, now)
	case repeat && k.kind == firehose.Commit:
		return
	default:
		// The other stream need not have a repeat, but may show it under another time.
		e = l.remember(&event{key: k, from: s, at: now, nth: l.seen[s], owed: !repeat})
	}
	e.digests[s] = digest
	if k.kind == firehose.Commit {
		if f.Rev < e.account.revs[s] {
			l.findings.note(s, reorders, k)
		}
		e.account.revs[s] = max(e.account.revs[s], f.Rev)
	}
}

// twinAmong finds the event that one on stream s is the copy of, or returns -1.
func (l *ledger) twinAmong(alike []*event, s side, now time.Duration) (twin int) {
	twin = -1
	for i, e := range alike {
		// A notice left over from the start would take the twin of a later one.
		leftOver := e.key.kind != firehose.Commit && l.edge.excuses(e) && now-e.at > l.edge.lag[s]+l.edge.wait
		switch {
		case e.digests[s] != 0 || leftOver:
		case e.owed:
			return i
		case twin < 0:
			twin = i
		}
	}
	return twin
}

func (l *ledger) remember(e *event) *event {
	if e.account = l.accounts[e.key.did]; e.account == nil {
		e.account = new(account)
		l.accounts[e.key.did] = e.account
	}
	e.account.events++
	e.followsShared = e.account.shared
	if e.owed {
		l.owed[e.from.other()]++
	}
	l.queue = append(l.queue, e)
	// An account that floods a stream with notices must not make each a long search.
	const maxAlike = 256
	alike := append(l.byKey[e.key], e)
	if len(alike) > maxAlike {
		done := slices.IndexFunc(alike, func(e *event) bool { return !e.owed })
		alike = slices.Delete(alike, max(done, 0), max(done, 0)+1)
	}
	l.byKey[e.key] = alike
	return e
}

func (l *ledger) pair(e *event, now time.Duration) {
	if !e.owed {
		return
	}
	late := e.from.other()
	e.owed, e.account.shared, l.settledAt = false, true, now
	l.owed[late]--
	l.shared++
	var nth [2]int64
	nth[e.from], nth[late] = e.nth, l.seen[late]
	l.edge.noteShared(nth, late, now-e.at)
	if late == first {
		l.delays.note(now - e.at)
	} else {
		l.delays.note(e.at - now)
	}
}

// forget judges and drops the events from before a moment, and those that are too many.
func (l *ledger) forget(before time.Duration) {
	for len(l.queue) > 0 && (l.queue[0].at < before || len(l.queue) >= maxEvents) {
		e := l.queue[0]
		l.queue[0], l.queue = nil, l.queue[1:]
		if alike := l.byKey[e.key]; len(alike) == 1 && alike[0] == e {
			delete(l.byKey, e.key)
		} else if len(alike) > 0 && alike[0] == e {
			l.byKey[e.key] = alike[1:]
		}
		if e.account.events--; e.account.events == 0 {
			delete(l.accounts, e.key.did)
		}
		if !e.owed {
			continue
		}
		l.owed[e.from.other()]--
		if l.edge.excuses(e) {
			l.excused++
		} else {
			l.findings.note(e.from.other(), lacks, e.key)
		}
	}
}

// settled reports whether there is no point in reading on, after a run that
// ended at end. A stream that is still catching up is waited for.
func (l *ledger) settled(end, now time.Duration) bool {
	if !slices.ContainsFunc(l.queue, func(e *event) bool { return e.owed && !l.edge.excuses(e) }) {
		return true
	}
	patience := end + max(l.edge.lag[first], l.edge.lag[second])
	return now >= min(max(patience, max(end, l.settledAt)+l.edge.wait), end+memory)
}
