package pipeline

import (
	"context"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	pageSize     = 256
	maxOwedSyncs = 8
)

// TakeDown withholds an account or restores it, and returns once that is
// durable. A mirror cannot add to its upstream's sequence, so it announces nothing.
func (p *Pipeline) TakeDown(ctx context.Context, did syntax.DID, down, announce bool) error {
	if err := p.journal.Log.Err(); err != nil {
		return err
	}
	err := p.journal.Edit(did, func(c *journal.Change) error {
		if c.TakenDown == down {
			return nil
		}
		c.TakenDown = down
		if !announce {
			c.Put()
			return nil
		}
		c.Missed = c.Missed || c.Rev != ""
		c.Announce(time.Now())
		return nil
	})
	if err != nil {
		return err
	}
	return p.journal.Checkpoint(ctx)
}

// Admit lets a direct PDS's throttled accounts in, as far as there is room.
func (p *Pipeline) Admit(ctx context.Context, o *Origin) error {
	host, accounts := endpoint.IDOf(o.pds), p.journal.Accounts
	room := func() bool {
		limit := o.AccountLimit.Load()
		return limit == nil || accounts.Counts(host).Active < *limit
	}
	for after := syntax.DID(""); accounts.Counts(host).Throttled > 0 && room(); {
		dids, err := accounts.Members(account.Throttled(host), after, pageSize)
		if err != nil || len(dids) == 0 {
			return err
		}
		if err := p.journal.WaitRoom(ctx); err != nil {
			return err
		}
		for _, after = range dids {
			err := p.journal.Edit(after, func(c *journal.Change) error {
				if c.Throttled && c.Host == host && room() {
					c.Throttled = false
					c.Announce(time.Now())
				}
				return nil
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

type retry struct {
	attempts int
	due      time.Time
}

// SendOwedSyncs emits a #sync for each account whose commits were withheld and
// that is back in service, so that consumers fetch what they lack.
func (p *Pipeline) SendOwedSyncs(ctx context.Context) error {
	group, slots := task.NewGroup(ctx, p.log), make(task.Slots, maxOwedSyncs)
	defer group.Stop()
	for after := syntax.DID(""); ; {
		dids, err := p.journal.Accounts.Members(account.Owed, after, pageSize)
		if err != nil {
			return err
		}
		if len(dids) == 0 {
			break
		}
		after = dids[len(dids)-1]
		for _, did := range dids {
			r, _ := p.owedTries.Get(did)
			if time.Now().Before(r.due) || slots.Take(ctx) != nil {
				continue
			}
			// Even a #sync that is fetched may be overtaken by a commit, so only one that passes clears this.
			pause := task.Backoff(r.attempts+1, 4*p.timing.Retry, p.timing.Repeat)
			p.owedTries.Add(did, retry{r.attempts + 1, time.Now().Add(pause)})
			group.Go(func(ctx context.Context) {
				defer slots.Free()
				if err := p.sendSync(ctx, did); err != nil {
					p.log.Debug("fetching a commit for #sync failed", zap.String("did", string(did)), zap.Error(err))
				}
			})
		}
	}
	for range maxOwedSyncs {
		_ = slots.Take(ctx) // waits for the last fetches
	}
	return nil
}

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
	return p.Submit(ctx, p.self, firehose.NewSync(did, commit.Rev, block, time.Now()))
}
