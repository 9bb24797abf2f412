package crawler

import (
	"context"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// knownKey stands in for a URL in storedPasses.
const knownKey = "known accounts"

// reviewKnown offers the index every account that the relay has seen: when it may
// have missed some, and, where there is no source to crawl, when the filter changes.
func (c *Crawler) reviewKnown(ctx context.Context, crawled bool) {
	for ctx.Err() == nil {
		changed := c.index.ScopeChanged()
		more, err := c.offerKnownPage(ctx, crawled)
		switch {
		case err != nil:
			c.deps.Log.Debug("reviewing known accounts failed; retrying", zap.Error(err))
			task.Sleep(ctx, c.deps.Timing.Retry)
		case !more:
			task.SleepOr(ctx, c.deps.Timing.Repeat, changed)
		}
	}
}

func (c *Crawler) offerKnownPage(ctx context.Context, crawled bool) (more bool, err error) {
	const pageSize = 1000
	all, err := storedPasses.Load(c.deps.DB, knownKey)
	if err != nil {
		return false, err
	}
	scope, loss, filter := c.index.Scope(), c.index.Loss(), c.index.Filter()
	p := all[""]
	if crawled && (loss == 0 || p.Loss == loss && p.Count > 0) || p.Scope == scope && p.Count > 0 {
		return false, nil
	}
	if p.Scope != scope {
		p = pass{Scope: scope, Loss: loss}
	}
	if err := c.awaitRoom(ctx, func() {}); err != nil {
		return false, err
	}
	var dids []syntax.DID
	if filter.Mode == api.ModeFull || len(filter.Signals) > 0 {
		if dids, err = c.deps.Accounts.DIDs(syntax.DID(p.Cursor), pageSize); err != nil {
			return false, err
		}
	}
	listed := make([]api.ListedRepo, len(dids))
	for i, did := range dids {
		listed[i].DID, p.Cursor = string(did), string(did)
	}
	if more = len(dids) == pageSize; !more {
		p.Count++
	}
	if err := c.index.Offer(listed, false); err != nil {
		return false, err
	}
	return more, storedPasses.Save(c.deps.DB, knownKey, passes{"": p})
}
