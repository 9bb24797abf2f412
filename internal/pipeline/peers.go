package pipeline

import (
	"context"
	"sync"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
)

// Cluster is where the nodes settle what they decide together.
type Cluster interface {
	// Edit is a setting.Editor.
	Edit(context.Context, setting.ID, setting.Edit) error
	// Problem is nil while an Edit is likely to succeed.
	Problem() error
}

// peers is what a node knows of the decisions that it shares with a cluster.
//
// The stream drops a twin's copy of an event only if it is the same event. So
// what a node says for itself is dated by the shared decision, never by its clock.
type peers struct {
	Cluster
	shard shard.Shard

	// mu is taken after the journal's lock.
	mu       sync.RWMutex
	absences map[syntax.DID]absence
	hosts    map[endpoint.ID]*seating
	outage   outage
}

// absence is the last time that the cluster withheld an account.
//
// A twin that was down or behind reads that time's commits when the account is
// back. It must withhold them too, or they would follow later ones in the stream.
type absence struct {
	// fromUS is zero if the account had never been served.
	fromUS, untilUS int64
	// synced is set once this node's #sync has passed, after which every new commit is a later one, whatever its date.
	synced bool
}

// inFlight is how long before a takedown a commit may be dated, and still have been too late.
const inFlight = 5 * time.Second

func (a absence) covers(dated time.Time) bool {
	return !a.synced && dated.UnixMicro() < a.untilUS && dated.Add(inFlight).UnixMicro() >= a.fromUS
}

var errAbsent = reject.Errorf(reject.TakenDown, "the cluster withheld the account at that time")

// Join has the pipeline decide together with a cluster, from the settings that the node last knew.
func (p *Pipeline) Join(cluster Cluster, own shard.Shard, known []setting.Setting) {
	c := &peers{Cluster: cluster, shard: own, absences: map[syntax.DID]absence{}, hosts: map[endpoint.ID]*seating{}}
	p.peers.Store(c)
	recall := setting.Appliers{}
	p.handleSeats(recall, true)
	TakedownSetting.Handle(recall, func(_ context.Context, s *setting.Setting, t *Takedown) error {
		c.noteTakedown(syntax.DID(s.Key), t)
		return nil
	})
	for _, s := range known {
		if apply := recall[s.Kind]; apply != nil {
			_ = apply(context.Background(), &s) // a malformed one was logged when it came
		}
	}
}

// Leave undoes Join.
func (p *Pipeline) Leave() { p.peers.Store(nil) }

// noteTakedown, like the other methods that a node of its own reaches, takes a nil receiver.
func (c *peers) noteTakedown(did syntax.DID, t *Takedown) {
	if c == nil || t == nil || t.UntilUS == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.noteAbsence(did, absence{fromUS: t.FromUS, untilUS: t.UntilUS})
}

func (c *peers) noteAbsence(did syntax.DID, a absence) {
	if c.shard.Has(did) && a.untilUS > c.absences[did].untilUS {
		c.absences[did] = a
	}
}

// withheld reports whether a #commit or #sync belongs to its account's absence.
func (c *peers) withheld(ev *event) bool {
	if c == nil {
		return false
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	a, was := c.absences[ev.DID]
	return was && a.covers(dateOf(&ev.Frame, ev.received))
}

func (c *peers) noteSynced(did syntax.DID) {
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if a, was := c.absences[did]; was {
		a.synced = true
		c.absences[did] = a
	}
}

// syncTime dates a #sync by its rev or by the account's return, so that twins who fetch the same commit send one.
func (c *peers) syncTime(did syntax.DID, rev syntax.TID) time.Time {
	if c == nil {
		return time.Now()
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	return time.UnixMicro(max(rev.Time().UnixMicro(), c.absences[did].untilUS))
}
