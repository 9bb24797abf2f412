// Package history keeps the dashboard's figures: an hour in detail and a week
// coarsely, in memory and in one file of bounded size.
//
// Each level of detail is a ring in which the time of day picks the slot, and
// nothing expires but by being overwritten. So a wrong clock costs only the slots
// that are written while it is wrong. A clock that goes back adds to the steps that
// it repeats, whose rates stay true, since each sample carries its own length.
package history

import (
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

const (
	// Step is the interval between samples.
	Step = 5 * time.Second
	// Span is how far back the history goes.
	Span = 7 * 24 * time.Hour

	// maxPoints bounds an answer, give or take the steps at its two ends.
	maxPoints = 720
	// A busy machine may take a sample this many seconds late.
	lateness = 10
)

// ring is a run of slots, for steps of so many seconds.
type ring struct{ first, slots, step int64 }

// Each has a slot more than its span, for the step that is under way.
var (
	fine   = ring{first: 0, slots: 721, step: int64(Step / time.Second)}
	coarse = ring{first: fine.slots, slots: 2017, step: 300}
)

func (r ring) slotOf(at int64) int { return int(r.first + at/r.step%r.slots) }

// History may be read by many, but added to by only one at a time.
type History struct {
	path    string
	unsaved map[int]bool

	mu sync.RWMutex
	// slots holds rows that are replaced, and never changed.
	slots []*row
}

// Open reads the file at path, if there is one. The history is usable even with an error.
func Open(path string) (*History, error) {
	h := &History{path: path, unsaved: map[int]bool{}, slots: make([]*row, fine.slots+coarse.slots)}
	return h, readSlots(path, h.slots)
}

// Add records a sample that ends now. After an error it is in memory, and a later Add saves it.
func (h *History) Add(now time.Time, s Sample) error {
	middle := max(now.Add(-min(s.Length, Step)/2).Unix(), 0)
	h.mu.Lock()
	for _, r := range []ring{fine, coarse} {
		next, i := &row{middle - middle%r.step, s}, r.slotOf(middle)
		if old := h.slots[i]; old != nil && old.at == next.at {
			next.Sample = merge(old.Sample, s)
		}
		h.slots[i], h.unsaved[i] = next, true
	}
	h.mu.Unlock()
	return h.save()
}

// Read returns the span before until, as finely as it is still kept and fits an answer.
func (h *History) Read(now, until time.Time, span time.Duration) api.History {
	out := api.History{From: max(until.Add(-span).Unix(), 0), Until: until.Unix(), Points: []api.Point{}}
	r := coarse
	if now.Unix()-out.From <= (fine.slots-1)*fine.step {
		r = fine
	}
	most := maxPoints * r.step
	out.StepSecs = r.step * max((out.Until-out.From+most-1)/most, 1)
	for at := out.From - out.From%out.StepSecs; at <= out.Until; at += out.StepSecs {
		if sum := h.gather(r, at, out.StepSecs); sum != nil {
			p := sum.describe()
			p.AfterGap = len(out.Points) > 0 && isAfterGap(out.Points[len(out.Points)-1].At, p, out.StepSecs)
			out.Points = append(out.Points, p)
		}
	}
	return out
}

// gather merges a ring's rows in so many seconds from start. It returns nil if there are none.
func (h *History) gather(r ring, start, secs int64) (sum *row) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	for at := start; at < start+secs; at += r.step {
		switch found := h.slots[r.slotOf(at)]; {
		case found == nil || found.at != at:
		case sum == nil:
			sum = &row{start, found.Sample}
		default:
			sum.Sample = merge(sum.Sample, found.Sample)
		}
	}
	return sum
}

// isAfterGap counts every start, since an outage that is shorter than a step leaves no step empty.
func isAfterGap(previous int64, p api.Point, step int64) bool {
	return p.Starts > 0 || p.At-previous-step > lateness
}
