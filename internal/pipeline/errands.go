package pipeline

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// Errands are what the relay asks of the network on an account's behalf, with no event to prompt it.

type retry struct {
	attempts int
	due      time.Time
}

// RunErrands starts the errands that are due.
func (p *Pipeline) RunErrands(ctx context.Context) error {
	err := p.eachMember(ctx, account.Owed, func(did syntax.DID) error { return p.startErrand(did, p.sendSync) })
	if err == nil {
		err = p.eachMember(ctx, account.Disputed, func(did syntax.DID) error { return p.startErrand(did, p.askHolders) })
	}
	return err
}

// startErrand backs off for each account. Even a #sync that is fetched may be
// overtaken by a commit, so only one that passes clears that.
func (p *Pipeline) startErrand(did syntax.DID, errand func(context.Context, syntax.DID) error) error {
	r, _ := p.errands.Get(did)
	if time.Now().Before(r.due) {
		return nil
	}
	a, err := p.Account(did)
	if err != nil || !p.errandShares.TryTake(a.Host, 1) {
		return err
	}
	postpone := func(pause time.Duration) { p.errands.Add(did, retry{r.attempts + 1, time.Now().Add(pause)}) }
	postpone(p.timing.Repeat)
	p.group.Go(func(ctx context.Context) {
		defer p.errandShares.Free(a.Host, 1)
		if err := errand(ctx, did); err != nil {
			p.log.Debug("asking about an account failed", zap.String("did", string(did)), zap.Error(err))
		}
		if p.errands.Contains(did) {
			postpone(task.Backoff(r.attempts+1, 4*p.timing.Retry, p.timing.Repeat))
		}
	})
	return nil
}

// sendSync emits a #sync for an account whose commits were withheld and that is
// back in service, so that consumers fetch what they lack.
func (p *Pipeline) sendSync(ctx context.Context, did syntax.DID) error {
	id, err := p.resolver.Resolve(ctx, did)
	if err != nil {
		return err
	}
	block, err := p.client.CommitBlock(ctx, id.PDS, did)
	if err != nil {
		return err
	}
	commit, err := verify.ParseCommit(block, did, time.Now())
	if err != nil {
		return err
	}
	return p.Submit(ctx, p.self, firehose.NewSync(did, commit.Rev, block, p.peers.Load().syncTime(did, commit.Rev)))
}

// askHolders asks the relays that withhold an account which shows life, since one may have left out the event that lifted its hold.
func (p *Pipeline) askHolders(ctx context.Context, did syntax.DID) error {
	a, err := p.Account(did)
	for _, hold := range a.Holds {
		relay := p.roster.relay(hold.Source)
		if relay == nil {
			continue
		}
		status, askErr := p.client.RepoStatus(ctx, relay.server, did)
		if err = errors.Join(err, askErr); askErr == nil && status.Active {
			err = errors.Join(err, p.changeStatus(did, true, func(c *journal.Change) {
				if slices.Contains(c.Holds, hold) { // and not a newer one
					c.Lift(hold.Source)
				}
			}))
		}
	}
	return err
}
