package query

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	// A node announces itself every beatEvery, and counts as live for lifetime after that.
	beatEvery = time.Second
	lifetime  = 5 * beatEvery
	// settling is how long a node that has just connected waits for the others to announce themselves.
	settling = 2 * time.Second
)

// Bus carries messages between the nodes. It may lose any.
type Bus interface {
	// Announce has every node's Hear called.
	Announce(message []byte)
	// Ask returns what Answer returns on the node with that ID.
	Ask(ctx context.Context, id string, question []byte) ([]byte, error)
	// Connected reports whether messages can be sent at present.
	Connected() bool
}

// Local is this node.
type Local struct {
	// Describe returns its present state. Only a node with a Shard is asked anything.
	Describe func() api.ClusterNode
	Answer   func(context.Context, Question) (Answer, error)
}

// beat is a node's announcement.
type beat struct {
	ID   string          `json:"id"`
	Node api.ClusterNode `json:"node"`
	// Greeting asks the others to announce themselves at once.
	Greeting bool `json:"greeting,omitempty"`
	Leaving  bool `json:"leaving,omitempty"`
}

type member struct {
	beat
	shard shard.Shard
	heard time.Time
	// silent is set from a question that it left unanswered until its next beat.
	silent bool
}

// Peers is the cluster as one node sees it.
type Peers struct {
	// ID is new with each start, and fit for a subject.
	ID       string
	local    Local
	listings task.Slots
	due      task.Bell
	changed  task.Signal

	mu      sync.Mutex
	bus     Bus
	members map[string]member
	// layout is the last shard heard of, which names the shards once no node has any.
	layout   shard.Shard
	greeting bool
	settled  time.Time
}

// NewPeers returns a cluster of one.
func NewPeers(local Local) *Peers {
	return &Peers{
		ID: rand.Text(), local: local, listings: make(task.Slots, 1), due: task.NewBell(),
		members: map[string]member{}, settled: time.Now().Add(settling),
	}
}

// Run announces this node on a bus, and asks through it, until ctx ends.
func (p *Peers) Run(ctx context.Context, bus Bus) {
	announce := func(b beat) {
		b.ID, b.Node = p.ID, p.local.Describe()
		message, _ := json.Marshal(b) // strings and numbers always encode
		bus.Announce(message)
	}
	p.mu.Lock()
	p.bus = bus
	p.mu.Unlock()
	for p.Greet(); task.SleepOr(ctx, beatEvery, p.due); {
		p.mu.Lock()
		greeting := p.greeting
		p.greeting = false
		p.mu.Unlock()
		announce(beat{Greeting: greeting})
	}
	announce(beat{Leaving: true})
}

// Greet is for when the bus has connected again.
func (p *Peers) Greet() {
	p.mu.Lock()
	p.greeting, p.settled = true, time.Now().Add(settling)
	p.mu.Unlock()
	p.due.Ring()
}

// Hear takes an announcement.
func (p *Peers) Hear(message []byte) {
	m := member{heard: time.Now()}
	err := json.Unmarshal(message, &m.beat)
	if err == nil {
		m.shard, err = shard.Parse(m.Node.Shard)
	}
	if err != nil || m.ID == "" || m.ID == p.ID {
		return
	}
	defer p.changed.Broadcast()
	p.mu.Lock()
	defer p.mu.Unlock()
	// A node that greets under a known name has been restarted.
	maps.DeleteFunc(p.members, func(id string, old member) bool {
		return id == m.ID || m.Greeting && old.Node.Name == m.Node.Name || m.heard.Sub(old.heard) > lifetime
	})
	if m.Node.Self = false; !m.Leaving {
		p.members[m.ID] = m
	}
	if m.Node.Shard != "" {
		p.layout = m.shard
	}
	if m.Greeting {
		p.due.Ring()
	}
}

// live returns this node, and then the others by name.
func (p *Peers) live() []member {
	self := member{beat: beat{ID: p.ID, Node: p.local.Describe()}}
	self.Node.Self = true
	self.shard, _ = shard.Parse(self.Node.Shard) // it was made by String
	live := []member{self}
	p.mu.Lock()
	if self.Node.Shard != "" {
		p.layout = self.shard
	}
	for _, m := range p.members {
		if time.Since(m.heard) <= lifetime {
			live = append(live, m)
		}
	}
	p.mu.Unlock()
	slices.SortFunc(live[1:], func(a, b member) int { return cmp.Or(cmp.Compare(a.Node.Name, b.Node.Name), cmp.Compare(a.ID, b.ID)) })
	return live
}

// Describe lists the live nodes by name, and the shards that none of them has.
func (p *Peers) Describe() (nodes []api.ClusterNode, uncovered []string) {
	live := p.live()
	for _, m := range live {
		nodes = append(nodes, m.Node)
	}
	slices.SortStableFunc(nodes, func(a, b api.ClusterNode) int { return cmp.Compare(a.Name, b.Name) })
	return nodes, p.missing(shardsHeld(live))
}

func shardsHeld(members []member) (shards []shard.Shard) {
	for _, m := range members {
		if m.Node.Shard != "" {
			shards = append(shards, m.shard)
		}
	}
	return shards
}

// missing names the shares of the accounts that the shards leave out.
func (p *Peers) missing(shards []shard.Shard) (names []string) {
	missing := shard.Missing(shards)
	if len(shards) == 0 {
		p.mu.Lock()
		missing = p.layout.Siblings()
		p.mu.Unlock()
	}
	for _, s := range missing {
		names = append(names, s.String())
	}
	return names
}
