package pipeline

import (
	"slices"
	"sync"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

// These bound what a host can make the relay remember. No DID that resolves is longer.
const (
	maxRefusals   = 5
	maxRefusedDID = 300
)

// Refusal is a source's last event to be dropped for one reason, which is its Kind.
type Refusal struct {
	api.Failure
	// DID is empty if none could be read.
	DID syntax.DID
	// Count is of all with that reason, since it was last not among those that are kept.
	Count int64
}

// Refusals keeps a source's last few reasons. It keeps one event for each, so
// that an account which fails often does not hide the others' faults.
type Refusals struct {
	mu     sync.Mutex
	latest []Refusal
}

func (r *Refusals) note(f *api.Failure, did syntax.DID) {
	next := Refusal{Failure: *f, Count: 1}
	if len(did) <= maxRefusedDID {
		next.DID, _ = syntax.ParseDID(string(did))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.IndexFunc(r.latest, func(old Refusal) bool { return old.Kind == f.Kind }); i >= 0 {
		next.Count += r.latest[i].Count
		r.latest = slices.Delete(r.latest, i, i+1)
	}
	r.latest = slices.Insert(r.latest[:min(len(r.latest), maxRefusals-1)], 0, next)
}

// List returns the refusals, newest first.
func (r *Refusals) List() []Refusal {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.latest)
}
