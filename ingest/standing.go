package ingest

import (
	"slices"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/pipeline"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

// Standing is how a direct PDS is doing against its limits.
type Standing struct {
	api.Source
	Limits tiers.Tier
	// Places counts the accounts that count against the limit, which in a cluster are
	// those of every shard. Full is set if no further one is let in.
	Places int64
	Full   bool
	// SpentHour and SpentDay are the events that count against those budgets.
	SpentHour, SpentDay float64
	// Slowed is set while the host is made to wait for a budget.
	Slowed   bool
	Refusals []pipeline.Refusal
}

// Standing describes the direct PDS on a host, among the sources that may be
// shown. Of two, it is the one that is connected.
func (in *Ingester) Standing(host string, shown func(endpoint.Endpoint) bool) (st Standing, found bool) {
	for _, s := range in.all().on(host) {
		if s.kind != PDS || !shown(s.endpoint) || st.Connected {
			continue
		}
		st, found = Standing{Source: s.describe(), Refusals: s.origin.Refusals.List()}, true
		st.Places, st.Full = in.pipeline.Places(s.origin)
		s.update(func() {
			now := time.Now()
			st.Limits, st.Slowed = s.limits.Tier, now.Sub(s.health.pacedUntil) < pacedLingers
			st.SpentHour, st.SpentDay = s.limiter.Spent(now)
		})
	}
	return st, found
}

// ReadsRelays reports whether any source may carry the accounts of hosts that are not read directly.
func (in *Ingester) ReadsRelays() bool {
	return slices.ContainsFunc(in.all(), func(s *source) bool { return s.kind == Relay })
}
