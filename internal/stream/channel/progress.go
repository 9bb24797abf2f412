package channel

import (
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const progresses store.Table[progress] = "channels"

// position is how far a channel has come, leaving aside its lanes.
type position struct {
	// Read is the id up to which every event is finished or belongs to a lane.
	Read int64 `json:"read"`
	// Greeted is the same for the accounts' greetings, by number.
	Greeted uint32 `json:"greeted"`
	Doubt   doubt  `json:"doubt"`
}

// progress is all that is stored of a channel.
type progress struct {
	position
	// Behind holds each lane's lowest unfinished id, and Ungreeted the lanes whose greeting is unfinished.
	Behind    map[uint32]int64 `json:"behind,omitempty"`
	Ungreeted []uint32         `json:"ungreeted,omitempty"`
}

// doubt says which updates may be of a record that the channel has never delivered.
//
// That takes a missed event: one that was replaced before it was acknowledged.
// Its replacement existed when the miss was noticed, so an update beyond the head
// of that moment follows an event that was delivered.
type doubt struct {
	// Until is the head at the last miss.
	Until int64 `json:"until"`
}

func (d *doubt) note(missed bool, head int64) {
	if missed {
		d.Until = max(d.Until, head)
	}
}

func (d doubt) covers(update index.Heading) bool { return update.ID <= d.Until }

// finished returns the id up to which every event is.
func (c *Channel) finished() int64 {
	id := c.Read
	for _, l := range c.lanes {
		if from, _ := l.unfinished(); from != 0 {
			id = min(id, from-1)
		}
	}
	return id
}

// DropStale removes the progress that the index does not have, whether or not its
// channel is configured. It must precede the index's start: an older index
// gives out ids again, and once it has passed a position nothing shows that.
func DropStale(deps *Deps) error {
	all, err := progresses.All(deps.DB)
	for name, p := range all {
		if deps.isStale(name, p) {
			err = errors.Join(err, progresses.Remove(deps.DB, name))
		}
	}
	return err
}

func (d *Deps) isStale(name string, p progress) bool {
	stale := d.Index.CheckCursor(p.Read) != nil
	if stale {
		d.Log.Warn("the index was restored or rebuilt, so a channel starts again from its beginning", zap.String("channel", name))
	}
	return stale
}

// restore reads the stored progress, once.
func (c *Channel) restore() error {
	if c.restored {
		return nil
	}
	p, err := progresses.Load(c.deps.DB, c.name)
	if err != nil {
		return fmt.Errorf("reading the progress of channel %s: %w", c.name, err)
	}
	c.position, c.restored = p.position, true
	if c.deps.isStale(c.name, p) { // DropStale could not write
		c.clear()
		c.dirty = true
		return nil
	}
	for _, repo := range p.Ungreeted {
		c.add(c.lane(repo), index.Heading{Repo: repo}, true)
	}
	for repo, from := range p.Behind {
		l := c.lane(repo)
		l.spilled = from
		c.place(l)
	}
	return nil
}

// save stores the progress if it has changed. A crash repeats what was acknowledged since.
func (c *Channel) save() error {
	p, changed := c.snapshot()
	if !changed {
		return nil
	}
	err := progresses.Save(c.deps.DB, c.name, p)
	if err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.dirty = true
	}
	return err
}

func (c *Channel) snapshot() (p progress, changed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.dirty {
		return p, false
	}
	p, c.dirty = progress{position: c.position, Behind: map[uint32]int64{}}, false
	for repo, l := range c.lanes {
		from, greeting := l.unfinished()
		if from != 0 {
			p.Behind[repo] = from
		}
		if greeting {
			p.Ungreeted = append(p.Ungreeted, repo)
		}
	}
	return p, true
}
