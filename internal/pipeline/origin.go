package pipeline

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/cursor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// Origin is a source as the pipeline sees it.
type Origin struct {
	Cursor *cursor.Tracker
	// AccountLimit applies to a direct PDS. Nil sets none.
	AccountLimit atomic.Pointer[int64]
	// Stranger marks a discovered host that the operator has given no tier.
	Stranger atomic.Bool
	// Offline is set while nothing is to be expected of the source.
	Offline atomic.Bool

	Accepted, Duplicates, Rejected atomic.Int64
	// WrongHost counts events of other hosts' accounts, and Usurped those among
	// them that the past of an account which has moved away does not explain.
	WrongHost, Usurped atomic.Int64
	LastRejection      atomic.Pointer[api.Failure]
	Refusals           Refusals

	server  endpoint.Endpoint
	url     string
	id      endpoint.ID
	created time.Time
	// pds is the host of a direct PDS, and host its ID. Both are zero for a relay.
	pds   string
	host  endpoint.ID
	ready task.Slots

	// dated is the moment of the last event that was read, and silent when the wait for the next began.
	dated, silent instant
	// full is set while the source waits for memory. That belongs to a run of
	// such waits from firstFull, the last of which ended at lastFull.
	full                atomic.Bool
	firstFull, lastFull instant
	alias               aliasEvidence
}

// instant is a time, or none, that is shared without a lock.
type instant struct{ micros atomic.Int64 }

func (i *instant) set(t time.Time) { i.micros.Store(t.UnixMicro()) }
func (i *instant) clear()          { i.micros.Store(0) }

func (i *instant) get() time.Time {
	if micros := i.micros.Load(); micros != 0 {
		return time.UnixMicro(micros)
	}
	return time.Time{}
}

func newOrigin(url string, tracker *cursor.Tracker) *Origin {
	return &Origin{Cursor: tracker, url: url, created: time.Now(), id: endpoint.IDOf(url), ready: make(task.Slots, maxReady)}
}

// Listening says that all that the source has sent is read.
func (o *Origin) Listening() { o.silent.set(time.Now()) }

// Busy says that the source may have more than has been read: it is being slowed, or is not connected.
func (o *Origin) Busy() { o.silent.clear() }

// roster is the sources that exist.
type roster struct {
	mu     sync.RWMutex
	relays []*Origin
	hosts  map[endpoint.ID]*Origin
	// thinned is set while a relay that is gone may still have holds.
	thinned atomic.Bool
}

// NewOrigin returns the origin of a relay, or of a direct PDS, with its stored
// cursor. Until Retire, other sources' events may wait for it.
func (p *Pipeline) NewOrigin(e endpoint.Endpoint, direct bool) *Origin {
	o, r := newOrigin(e.String(), p.journal.Cursors.Tracker(endpoint.IDOf(e.String()))), &p.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	if o.server = e; direct {
		o.pds, o.host = e.Host, endpoint.IDOf(e.Host)
		r.hosts[o.host] = o
	} else {
		r.relays = append(slices.Clone(r.relays), o)
	}
	return o
}

// Retire removes a source, which ends its holds on accounts.
func (p *Pipeline) Retire(o *Origin) {
	r := &p.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	o.Offline.Store(true)
	if r.hosts[o.host] == o {
		delete(r.hosts, o.host)
	}
	r.relays = slices.DeleteFunc(slices.Clone(r.relays), func(relay *Origin) bool { return relay == o })
	r.thinned.Store(true)
}

// pds returns the direct source on a host, or nil.
func (r *roster) pds(host endpoint.ID) *Origin {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.hosts[host]
}

func (r *roster) hasPDS() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return len(r.hosts) > 0
}

// relay returns the relay source with an ID, or nil.
func (r *roster) relay(id endpoint.ID) *Origin {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, o := range r.relays {
		if o.id == id {
			return o
		}
	}
	return nil
}

func (r *roster) isRelay(id endpoint.ID) bool { return r.relay(id) != nil }

// carriers returns the sources that may deliver the events of an account on a host, but for one.
func (r *roster) carriers(host endpoint.ID, but *Origin) (carriers []*Origin) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, o := range r.relays {
		if o != but {
			carriers = append(carriers, o)
		}
	}
	if o := r.hosts[host]; o != nil && o != but {
		carriers = append(carriers, o)
	}
	return carriers
}
