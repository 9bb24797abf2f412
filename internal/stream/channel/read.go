package channel

import (
	"math"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
)

// full reports whether the channel must finish something before it reads on.
func (c *Channel) full() bool { return len(c.lanes) >= maxLanes || c.verifying >= maxVerifying }

// advance reads on in the stream, and reports whether it got anywhere.
func (c *Channel) advance() (moved bool, err error) {
	if c.full() || c.deps.Index.HeadID() <= c.Read {
		return false, nil
	}
	before, added := c.position, 0
	wants := func(repo uint32) bool {
		l := c.lanes[repo]
		if l != nil && l.spilled != 0 {
			l.passed++
			return false
		}
		return true
	}
	s, err := c.deps.Index.Skim(c.Read, math.MaxInt64, wants, func(h index.Heading) bool {
		// An account whose first events were replaced turns up after later ones, and is greeted in its turn.
		for added < window && !c.full() {
			added++
			if c.Greeted >= h.Repo {
				c.add(c.lane(h.Repo), h, false)
				return true
			}
			if c.Greeted++; c.Greeted == h.Repo && h.Subject == "" {
				return c.add(c.lane(h.Repo), h, true)
			}
			c.add(c.lane(c.Greeted), index.Heading{Repo: c.Greeted}, true)
		}
		return false
	})
	c.Read = s.Last
	c.Doubt.note(s.Missed, s.Head)
	moved = c.position != before
	c.dirty = c.dirty || moved
	return moved, err
}

// refill goes back in the stream for any one hungry lane, and feeds the others
// that it passes. It reports whether there was one.
func (c *Channel) refill() (bool, error) {
	var start int64
	fed := map[uint32]*lane{}
	for l := range c.hungry {
		if start == 0 {
			start = l.spilled
		}
		if l.spilled >= start {
			fed[l.repo] = l
		}
	}
	if start == 0 {
		return false, nil
	}
	wants := func(repo uint32) bool { return fed[repo] != nil }
	s, err := c.deps.Index.Skim(start-1, c.Read, wants, func(h index.Heading) bool {
		switch l := fed[h.Repo]; {
		case h.ID < l.spilled:
		case c.add(l, h, false):
			l.passed--
		default:
			delete(fed, h.Repo)
			c.place(l)
		}
		return len(fed) > 0
	})
	for _, l := range fed {
		if l.spilled = max(l.spilled, s.Last+1); l.spilled > c.Read {
			l.spilled, l.passed = 0, 0
		}
		c.place(l)
	}
	c.Doubt.note(s.Missed, s.Head)
	c.dirty = true
	return true, err
}
