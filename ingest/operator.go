package ingest

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

// Detail is a source, with what only some admin tools ask about.
type Detail struct {
	api.Source
	Endpoint endpoint.Endpoint
	// Added is zero for a source that only the configuration names.
	Added time.Time
	// Budgets is the tier as it applies to a direct PDS.
	Budgets tiers.Tier
	// NearLimit is whether the host is near its account limit, and Quiet whether that goes unannounced.
	NearLimit, Quiet bool
}

// Details describes every host, in order. One with two sources appears once, as the one that is connected.
func (in *Ingester) Details() (details []Detail) {
	for _, s := range in.all() {
		l := s.currentLimits()
		d := Detail{Source: s.describe(), Endpoint: s.endpoint, Budgets: l.Tier, Quiet: l.quiet}
		taken, _ := in.pipeline.Places(s.origin)
		d.NearLimit = nearLimit(taken, l.AccountLimit)
		if stored := s.listed().stored; stored != nil {
			d.Added = time.Unix(stored.At, 0)
		}
		if last := len(details) - 1; last < 0 || details[last].Host != d.Host {
			details = append(details, d)
		} else if d.Connected {
			details[last] = d
		}
	}
	return details
}

// Disconnect stops a host's sources until requestCrawl names it, it is added
// again, or the configuration is loaded. Their cursors are kept.
func (in *Ingester) Disconnect(ctx context.Context, host string) error {
	return in.deps.Write(ctx, connectCommand.Set(host, false))
}

// Reconnect undoes Disconnect, and cuts a backoff short.
func (in *Ingester) Reconnect(ctx context.Context, host string) error {
	return in.deps.Write(ctx, connectCommand.Set(host, true))
}

func (in *Ingester) applyConnect(_ context.Context, command *setting.Setting, connect *bool) error {
	if command.Past || connect == nil {
		return nil
	}
	for _, s := range in.all().on(command.Key) {
		s.disconnected.Store(!*connect)
		in.reconcile(s)
		s.wake.Ring()
	}
	return nil
}

// AddPDS is RequestCrawl for the operator, who is held neither to the daily
// limit nor to public addresses.
func (in *Ingester) AddPDS(ctx context.Context, e endpoint.Endpoint) error {
	if err := in.refuseOnMirror(); err != nil {
		return err
	}
	if glob, banned := in.banOn(e.Host); banned {
		return bannedBy(e.Host, glob)
	}
	if len(in.all().on(e.Host)) > 0 || in.readElsewhere(ctx, e.Host) != nil {
		return in.Reconnect(ctx, e.Host)
	}
	in.candidates.change(in.deps.Client, e.Host, +1)
	defer in.candidates.change(in.deps.Client, e.Host, -1)
	if err := in.checkPDS(ctx, e); err != nil {
		return err
	}
	return in.AddSource(ctx, e, true, nil)
}

// candidates counts the checks under way of hosts that the operator has named,
// and has the guard trust those hosts meanwhile.
type candidates struct {
	mu     sync.Mutex
	checks map[string]int
}

func (c *candidates) change(client *outbound.Client, host string, by int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.checks == nil {
		c.checks = map[string]int{}
	}
	if c.checks[host] += by; c.checks[host] == 0 {
		delete(c.checks, host)
	}
	client.Trust("candidates", slices.Collect(maps.Keys(c.checks)))
}
