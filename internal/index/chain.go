package index

import (
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
)

// chain is which of a repo's commits the index has.
type chain struct {
	// rev is the commit up to which none is missing.
	rev syntax.TID
	// head is the newest commit that has been seen, and data its tree.
	head syntax.TID
	data car.CID
	gap  gap
}

// gap is the newest place at which changes are missing. An export that closes
// it closes all earlier ones, and the commits that follow it have been applied.
type gap struct {
	// The changes were made after the one rev, and no later than the other.
	after, before syntax.TID
	// data is the tree that they led to, if the commit at before was applied on top of it.
	data car.CID
}

func (g gap) open() bool { return g.before != "" }

// closedBy reports whether an export has the missing changes. A tree can recur,
// so one that matches counts only if it is not older than the gap.
func (g gap) closedBy(rev syntax.TID, data car.CID) bool {
	return rev >= g.before || rev >= g.after && data == g.data
}

// follow moves to a commit whose changes from the tree prev have been applied.
func (c *chain) follow(rev syntax.TID, prev, data car.CID) {
	if prev != c.data {
		c.gap = gap{c.head, rev, prev}
	}
	if c.head, c.data = rev, data; !c.gap.open() {
		c.rev = rev
	}
}

// jump moves to a commit whose changes have not been applied.
func (c *chain) jump(rev syntax.TID, data car.CID) {
	c.gap, c.head, c.data = gap{after: c.head, before: rev}, rev, data
}

// fill notes that an export has been applied.
func (c *chain) fill(rev syntax.TID, data car.CID) {
	if c.gap.closedBy(rev, data) {
		c.gap, rev = gap{}, c.head
	}
	c.rev = max(c.rev, rev)
}

// pace spaces out something costly that an account can cause at will.
type pace struct {
	lastMS int64
	// run counts the times in a row that it was done without a long pause.
	run int64
}

// backoff is the rule of a pace: the second time waits for first, and each further one twice as long, up to limit.
type backoff struct{ first, limit time.Duration }

func (b backoff) pause(p pace) time.Duration {
	if p.run == 0 {
		return 0
	}
	return min(b.first<<min(p.run-1, 20), b.limit)
}

// wait returns how long the next time must wait.
func (b backoff) wait(p pace, now time.Time) time.Duration {
	return min(max(time.UnixMilli(p.lastMS).Add(b.pause(p)).Sub(now), 0), b.limit)
}

// done counts one time. Only a pause far longer than the wait ends a run, or an
// account would be forgiven just for having been made to wait.
func (b backoff) done(p pace, now time.Time) pace {
	if now.Sub(time.UnixMilli(p.lastMS)) > max(60*b.first, 4*b.pause(p)) {
		p.run = 0
	}
	return pace{now.UnixMilli(), p.run + 1}
}

// refetchBackoff lets a small repo, which is cheap to fetch, be stale for less long.
func refetchBackoff(retry time.Duration, records int64) backoff {
	return backoff{retry, retry * time.Duration(min(max(records/10, 5), 600))}
}

func republishBackoff(tick time.Duration) backoff { return backoff{30 * tick, 3600 * tick} }
