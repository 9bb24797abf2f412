package pipeline

import (
	"cmp"
	"context"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
)

// ReleaseStrays takes the accounts that are left from a wider shard off their hosts.
//
// A cluster adds up its shards' counts, and the shard that has such an account now counts it
// too. The rest of its state is kept, and if it comes back, its next event places it again.
func (p *Pipeline) ReleaseStrays(ctx context.Context) error {
	for after := syntax.DID(""); p.policy.Load().Shard.Count() > 1; {
		dids, err := p.journal.Accounts.DIDs(after, pageSize)
		if err != nil || len(dids) == 0 {
			return err
		}
		if err := cmp.Or(ctx.Err(), p.journal.WaitRoom(ctx)); err != nil {
			return err
		}
		for _, after = range dids {
			if err := p.release(after); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *Pipeline) isStray(did syntax.DID) bool { return !p.policy.Load().Shard.Has(did) }

func (p *Pipeline) release(did syntax.DID) error {
	if !p.isStray(did) {
		return nil
	}
	return p.edit(did, func(c *journal.Change) error {
		if c.Host != 0 {
			c.Host = 0
			c.Put()
		}
		return nil
	})
}
