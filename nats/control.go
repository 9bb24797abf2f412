package nats

import (
	"context"

	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/nats/internal/link"
)

// Shares is for the hydrant app. It reports whether control is set.
func (p *Publisher) Shares() bool { return p.settings.Control != "" }

// Shares is for the hydrant app. It reports whether control is set.
func (m *Mirror) Shares() bool { return m.settings.Control != "" }

// Share is called by the hydrant app.
func (p *Publisher) Share(ctx context.Context, shared *cluster.Shared) {
	link.Share(ctx, shared, p.settings)
}

// Share is called by the hydrant app.
func (m *Mirror) Share(ctx context.Context, shared *cluster.Shared) {
	link.Share(ctx, shared, m.settings)
}

var (
	_ cluster.Sharer = (*Publisher)(nil)
	_ cluster.Sharer = (*Mirror)(nil)
)
