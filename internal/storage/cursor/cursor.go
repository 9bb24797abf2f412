// Package cursor tracks how far a source has been read, and how much of that
// is finished. Events finish out of order, and only finished work may be saved.
package cursor

import (
	"container/list"
	"sync"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

// Position is a place in a source's sequence.
type Position struct {
	// Set is false for a source that has no cursor.
	Set bool
	Seq int64
	// Fingerprint identifies the event at Seq, or is 0 if that was never seen.
	Fingerprint uint64
	// Epoch counts the source's sequences. Only within one does a lower seq mean
	// an earlier event. A Tracker sets it on the positions that it is given.
	Epoch uint64
}

// At returns the position after seq, whose event is not known.
func At(seq int64) Position { return Position{Set: true, Seq: seq} }

// Append appends the stored form.
func (p Position) Append(w codec.Writer) codec.Writer {
	if w = w.Flags(p.Set, p.Epoch > 0).Int(p.Seq).Uint(p.Fingerprint); p.Epoch > 0 {
		w = w.Uint(p.Epoch)
	}
	return w
}

// Read is the inverse of Append.
func Read(r *codec.Reader) (p Position) {
	var hasEpoch bool
	r.Flags(&p.Set, &hasEpoch)
	if p.Seq, p.Fingerprint = r.Int(), r.Uint(); hasEpoch {
		p.Epoch = r.Uint()
	}
	return p
}

// Tracker follows one source. The zero value has no cursor.
type Tracker struct {
	mu   sync.Mutex
	last Position
	// open holds, for each unfinished event in order, the position before it.
	open *list.List
}

// Ticket stands for an unfinished event.
type Ticket struct {
	element *list.Element
	// Epoch is that of the event's position.
	Epoch uint64
}

// Begin records that the event at p is being worked on.
func (t *Tracker) Begin(p Position) Ticket {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = list.New()
	}
	ticket := Ticket{t.open.PushBack(t.last), t.last.Epoch}
	t.move(p)
	return ticket
}

// Finish ends an event's work. A ticket that is finished, zero or from before
// a Reset has no effect.
func (t *Tracker) Finish(ticket Ticket) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open != nil && ticket.element != nil {
		t.open.Remove(ticket.element)
	}
}

// Pass records an event that needs no work.
func (t *Tracker) Pass(p Position) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.move(p)
}

// Reset moves to p, which may be lower, and disowns unfinished events.
func (t *Tracker) Reset(p Position) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.move(p)
	t.open = nil
}

// Restart is Reset into a sequence that may be another.
func (t *Tracker) Restart(p Position) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p.Epoch = t.last.Epoch + 1
	t.last, t.open = p, nil
}

// move takes the later epoch, which is p's only where p was stored.
func (t *Tracker) move(p Position) {
	p.Epoch = max(p.Epoch, t.last.Epoch)
	t.last = p
}

// Last returns how far the source has been read: where to reconnect.
func (t *Tracker) Last() Position {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.last
}

// Safe returns the position up to which all is finished: where to restart.
func (t *Tracker) Safe() Position {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open != nil && t.open.Len() > 0 {
		return t.open.Front().Value.(Position)
	}
	return t.last
}
