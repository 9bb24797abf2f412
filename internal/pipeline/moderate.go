package pipeline

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
)

const pageSize = 256

// changeStatus edits an account, and tells consumers what follows from that.
func (p *Pipeline) changeStatus(did syntax.DID, announce bool, change func(*journal.Change)) error {
	return p.changeStatusAt(did, announce, func(c *journal.Change) time.Time { change(c); return time.Now() })
}

// changeStatusAt is changeStatus for a change that returns its date.
func (p *Pipeline) changeStatusAt(did syntax.DID, announce bool, change func(*journal.Change) time.Time) error {
	return p.edit(did, func(c *journal.Change) error {
		told := c.Standing()
		at := change(c)
		if !c.Known && !c.TakenDown {
			return nil
		}
		if c.Standing() == told || !announce {
			c.Put()
		} else {
			c.Announce(at)
			p.errands.Remove(did)
		}
		if c.OwesIdentity && !c.TakenDown {
			id, _ := p.resolver.Get(did)
			c.OwesIdentity = false
			c.Emit(journal.Record{Frame: firehose.NewIdentity(did, id.Handle, at)})
		}
		return nil
	})
}

// ResetRev forgets an account's chain, so that lower revs pass, and has a #sync
// sent for them. It returns once that is durable.
func (p *Pipeline) ResetRev(ctx context.Context, did syntax.DID) error {
	err := p.edit(did, func(c *journal.Change) error {
		if !c.Known {
			return nil
		}
		c.Chain, c.SyncMark, c.Missed = account.Chain{}, account.Mark{}, true
		c.Put()
		p.errands.Remove(did)
		return nil
	})
	if err != nil {
		return err
	}
	return p.journal.Checkpoint(ctx)
}

// errEnough ends a walk over a list.
var errEnough = errors.New("enough")

// eachMember visits the accounts of a list, which may change meanwhile.
func (p *Pipeline) eachMember(ctx context.Context, list account.List, visit func(syntax.DID) error) error {
	for after := syntax.DID(""); ; {
		dids, err := p.journal.Accounts.Members(list, after, pageSize)
		if err != nil || len(dids) == 0 {
			return err
		}
		if err := p.journal.WaitRoom(ctx); err != nil {
			return err
		}
		for _, after = range dids {
			if err := visit(after); errors.Is(err, errEnough) {
				return nil
			} else if err != nil {
				return err
			}
		}
	}
}

// LiftRetired ends the holds of relays that are no longer sources, also if they were removed while the server was stopped.
func (p *Pipeline) LiftRetired(ctx context.Context) error {
	if !p.roster.thinned.Swap(false) {
		return nil
	}
	holders, err := p.journal.Accounts.Holders()
	for _, source := range slices.DeleteFunc(holders, p.roster.isRelay) {
		err = errors.Join(err, p.eachMember(ctx, account.HeldBy(source), func(did syntax.DID) error {
			return p.changeStatus(did, true, func(c *journal.Change) { c.Lift(source) })
		}))
	}
	if err != nil {
		p.roster.thinned.Store(true)
	}
	return err
}
