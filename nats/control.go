package nats

import (
	"context"

	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/nats/internal/link"
)

// Bucket is for the hydrant app. It returns the value of control.
func (p *Publisher) Bucket() string { return p.settings.Control }

// Bucket is for the hydrant app. It returns the value of control.
func (m *Mirror) Bucket() string { return m.settings.Control }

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
