package ingest

import (
	"fmt"
	"math"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

// pacedLingers keeps a host that is being slowed from flickering between statuses.
const pacedLingers = 2 * time.Second

// Sources describes the sources on one host, or all if host is empty, ordered by host.
func (in *Ingester) Sources(host string) []api.Source {
	sources := in.all()
	if host != "" {
		sources = sources.on(host)
	}
	out := make([]api.Source, len(sources))
	for i, s := range sources {
		out[i] = s.describe()
	}
	return out
}

// Totals sums up the sources.
func (in *Ingester) Totals() api.SourceTotals {
	t := api.SourceTotals{
		Connected: in.connected.Load(), SequenceChanges: in.sequenceChanges.Load(), Gaps: in.gaps.Load(), ByStatus: api.Counts{},
	}
	for _, status := range []api.HostStatus{api.HostActive, api.HostIdle, api.HostOffline, api.HostThrottled, api.HostBanned} {
		t.ByStatus[string(status)] = 0
	}
	for _, s := range in.all() {
		t.Total++
		t.ByStatus[string(s.describe().Status)]++
	}
	return t
}

func (s *source) describe() api.Source {
	var counts account.Counts
	if s.kind == PDS {
		counts = s.in.deps.Journal.Accounts.Counts(s.hostID)
	}
	throttle, now := s.throttleReason(counts), time.Now()

	s.mu.Lock()
	defer s.mu.Unlock()
	h, o := &s.health, s.origin
	d := api.Source{
		URL: s.endpoint.String(), Host: s.endpoint.Host, IsPDS: s.kind == PDS, Persisted: s.listing.stored != nil,
		Running: s.loop != nil, Connected: h.connected, Throttled: throttle != "", LastFailure: h.lastFailure, Tier: s.limits.tierName,
		Stats: api.SourceStats{
			Accepted: o.Accepted.Load(), Duplicates: o.Duplicates.Load(), Rejected: o.Rejected.Load(),
			Accounts: counts.Active, ThrottledAccounts: counts.Throttled, AccountLimit: s.limits.AccountLimit, AccountLimitBy: s.limits.by,
			SequenceChanges: h.sequenceChanges, Gaps: h.gaps, LastGap: h.lastGap, LastRejection: o.LastRejection.Load(),
		},
	}
	d.Stats.Received = d.Stats.Accepted + d.Stats.Duplicates + d.Stats.Rejected
	d.Stats.EventsPerSec, d.Stats.LagSecs = h.meter.read(now, h.pacedUntil.After(now))
	if s.kind == Relay {
		d.Stats.Missed = max(s.in.pipeline.Accepted()-s.acceptedBefore-d.Stats.Accepted-d.Stats.Duplicates, 0)
	}
	if p := o.Cursor.Safe(); p.Set {
		d.Cursor = &p.Seq
	}
	if d.Failing = d.Running && !h.connected && h.failures > 0; d.Failing {
		d.ConsecutiveFailures = h.failures
		d.RetryInSecs = new(int64(math.Ceil(max(h.retryAt.Sub(now).Seconds(), 0))))
	}
	switch {
	case s.banned:
		d.Status, d.Reason = api.HostBanned, "banned on this relay"
	case s.disconnected.Load():
		d.Status, d.Reason = api.HostIdle, "disconnected by the operator, until a requestCrawl or a reload"
	case s.in.IsEdge():
		d.Status, d.Reason = api.HostIdle, "an edge reads no source; ask an ingest node"
	case !d.Running:
		d.Status, d.Reason = api.HostIdle, "ingestion is paused"
	case d.Failing:
		d.Status, d.Reason = api.HostIdle, h.lastFailure.Kind+": "+h.lastFailure.Detail
		if isOffline(h.failures, h.lastFailure.Kind) {
			d.Status = api.HostOffline
		}
	case d.Throttled:
		d.Status, d.Reason = api.HostThrottled, throttle
	case !h.connected:
		d.Status, d.Reason = api.HostIdle, "not dialled yet"
	default:
		d.Status = api.HostActive
	}
	return d
}

// throttleReason is empty for a host that is not throttled.
func (s *source) throttleReason(counts account.Counts) string {
	full := false
	if counts.Throttled > 0 {
		_, full = s.in.pipeline.Places(s.origin)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if full && s.limits.AccountLimit != nil {
		return fmt.Sprintf("at %s, with %d more waiting", s.limits.describeAccountLimit(), counts.Throttled)
	}
	if now := time.Now(); now.Sub(s.health.pacedUntil) < pacedLingers {
		_, lag := s.health.meter.read(now, true)
		return fmt.Sprintf("over the %s budget of tier %s, and read %.0f s behind", s.health.pacedBy, s.limits.tierName, lag)
	}
	return ""
}
