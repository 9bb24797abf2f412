package channel

import (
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

// note takes the id of a missed event, or 0.
func (d *doubt) note(missed, head int64) {
	if missed != 0 {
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
	if c.deps.Index.CheckCursor(c.Read) != nil {
		c.deps.Log.Warn("the index was restored or rebuilt, so a channel starts again from its beginning", zap.String("channel", c.name))
		c.clear()
		c.dirty = true
		return nil //nolint:nilerr // starting again is the remedy
	}
	for _, repo := range p.Ungreeted {
		c.add(c.lane(repo), index.Heading{Repo: repo})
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
