package index

import (
	"context"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

const sweepChunk = 2000

// sweep is a pass over every repo, which goes on after a restart.
type sweep struct {
	// Resync fetches each again, Audit compares its rev, and Recheck asks whether it has a signal.
	Resync  bool `json:"resync"`
	Audit   bool `json:"audit"`
	Recheck bool `json:"recheck"`
	// Choices takes back those that the database does not have.
	Choices bool   `json:"choices"`
	After   string `json:"after"`
}

func (t *txn) startSweep(s sweep) {
	if old := t.Sweep; old != nil {
		s = sweep{Resync: s.Resync || old.Resync, Audit: s.Audit || old.Audit, Recheck: s.Recheck || old.Recheck, Choices: s.Choices || old.Choices}
	}
	t.Sweep = &s
}

func (t *txn) review(r *repo, s sweep) error {
	if s.Choices && r.choice != undecided {
		c, err := t.ix.storedChoice(r.did)
		if err != nil {
			return err
		}
		if c == undecided {
			r.choice, s.Recheck = c, t.filter.Mode == api.ModeFilter
		}
	}
	switch {
	case !t.filter.admits(r.did):
		r.untrack()
	case !r.tracked:
		if r.choice == pinned {
			r.track(Urgent)
		}
	default:
		if s.Recheck && r.choice != pinned {
			r.unchecked = true
			r.check(Crawled)
		}
		if s.Resync {
			r.resync(Crawled)
		} else if s.Audit {
			r.check(Crawled)
		}
	}
	return nil
}

func (ix *Index) runSweep(ctx context.Context) (err error) {
	for err == nil && ctx.Err() == nil && ix.state().Sweep != nil {
		err = ix.write((*txn).continueSweep)
	}
	return err
}

func (t *txn) continueSweep() error {
	if t.Sweep == nil {
		return nil
	}
	s, visited := *t.Sweep, 0
	t.Sweep = nil
	for key := range t.Scan(repoSpace.all(), successor(repoSpace.text(s.After))) {
		s.After = string(key[1:])
		if err := t.edit(syntax.DID(s.After), func(r *repo) error { return t.review(r, s) }); err != nil {
			return err
		}
		if visited++; visited == sweepChunk {
			t.Sweep = &s
			break
		}
	}
	return nil
}
