package crawler

import (
	"context"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// knownKey stands in for a URL in storedPasses.
const knownKey = "known accounts"

// reviewKnown stands in for the crawl where there is no source: when the filter
// changes, it offers the index every account that the relay has seen.
func (c *Crawler) reviewKnown(ctx context.Context) {
	for ctx.Err() == nil {
		changed := c.index.FilterChanged()
		more, err := c.offerKnownPage(ctx)
		switch {
		case err != nil:
			c.deps.Log.Debug("reviewing known accounts failed; retrying", zap.Error(err))
			task.Sleep(ctx, c.deps.Timing.Retry)
		case !more:
			task.SleepOr(ctx, c.deps.Timing.Repeat, changed)
		}
	}
}

func (c *Crawler) offerKnownPage(ctx context.Context) (more bool, err error) {
	const pageSize = 1000
	all, err := storedPasses.Load(c.deps.DB, knownKey)
	if err != nil {
		return false, err
	}
	filter := c.index.Filter()
	p := all[""]
	if p.Scope != filter.Scope() {
		p = pass{Scope: filter.Scope()}
	} else if p.Count > 0 {
		return false, nil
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
	return more, c.index.Offer(listed, false, func(tx *store.Tx) { storedPasses.Put(tx, knownKey, passes{"": p}) })
}
