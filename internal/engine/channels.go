package engine

import (
	"context"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream/channel"
)

// configureChannels follows the index's configuration. The caller holds mu.
func (e *Engine) configureChannels(o *Options) {
	var wanted IndexOptions
	if e.indexed.Load() {
		wanted = *o.Index
	}
	e.Streams.Channels.Configure(e.channelDeps(), wanted.Channels, wanted.Webhook)
}

func (e *Engine) channelDeps() *channel.Deps {
	return &channel.Deps{DB: e.DB, Index: e.index, Accounts: e.Journal.Accounts, Handles: e.Handles, Timing: e.Timing, Log: e.Log}
}

// startIndex first compares the channels with the index as it was stored. The caller holds mu.
func (e *Engine) startIndex() {
	if err := channel.DropStale(e.channelDeps()); err != nil {
		e.Log.Warn("the channels' progress could not be compared with the index", zap.Error(err))
	}
	e.index.Start()
}

// Identity resolves any DID for the operator. Only that of a known account stays stored.
func (e *Engine) Identity(ctx context.Context, did syntax.DID) (identity.Identity, error) {
	if id, stored := e.Resolver.Get(did); stored && !id.Expired(time.Now()) {
		return id, nil
	}
	// The answer is stored even if the caller leaves, so it is waited for.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*e.Timing.Request)
	defer cancel()
	id, err := e.Resolver.Refresh(ctx, did)
	if _, unknown := e.Repo(did); err == nil && unknown != nil {
		e.Resolver.Forget(did)
	}
	return id, err
}
