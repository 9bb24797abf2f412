package nats

import (
	"context"

	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/nats/internal/link"
)

// Join is called by the hydrant app.
func (p *Publisher) Join(ctx context.Context, node *cluster.Node) { link.Join(ctx, node, p.settings) }

// Join is called by the hydrant app.
func (m *Mirror) Join(ctx context.Context, node *cluster.Node) { link.Join(ctx, node, m.settings) }

var (
	_ cluster.Joiner = (*Publisher)(nil)
	_ cluster.Joiner = (*Mirror)(nil)
)
