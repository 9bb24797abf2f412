package ingest

import (
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

// Lag is how long after its own date a source's last event was read.
type Lag struct {
	Host   string
	IsPDS  bool
	Behind time.Duration
}

// Lags returns the lag of each source that is sending. Most are quiet at any time, and have none.
func (in *Ingester) Lags() (lags []Lag) {
	// A host may date its events as it likes.
	const most = 10 * 365 * 24 * time.Hour
	now := time.Now()
	for _, s := range in.all() {
		s.update(func() {
			m, waiting := &s.health.meter, s.health.pacedUntil.After(now)
			if !m.dated.IsZero() && (waiting || now.Sub(m.readAt) < meterWindow) {
				_, secs := m.read(now, waiting)
				lags = append(lags, Lag{s.endpoint.Host, s.kind == PDS, time.Duration(min(secs, most.Seconds()) * float64(time.Second))})
			}
		})
	}
	return lags
}

// Counters is the part of Totals that needs no look at each source.
func (in *Ingester) Counters() api.SourceTotals {
	return api.SourceTotals{Connected: in.connected.Load(), SequenceChanges: in.sequenceChanges.Load(), Gaps: in.gaps.Load()}
}
