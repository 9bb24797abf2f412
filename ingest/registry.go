package ingest

import (
	"context"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/cursor"
	"github.com/caddy-hydrant/caddy-hydrant/store"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

const storedSources store.Table[storedSource] = "sources"

// addedBy is who added a stored source.
type addedBy string

const (
	byOperator addedBy = "api"
	bySeed     addedBy = "seed"
	byRequest  addedBy = "request_crawl"
)

type storedSource struct {
	IsPDS bool    `json:"is_pds"`
	By    addedBy `json:"by"`
	// At is in Unix seconds.
	At int64 `json:"at"`
	// Start is the seq that listHosts gave for a seeded host.
	Start *int64 `json:"start,omitempty"`
}

// listing is why a source exists: the configuration, the database, or both.
type listing struct {
	configured Kind
	stored     *storedSource
}

// kind is zero for a source that is not listed at all.
func (l listing) kind() Kind {
	switch {
	case l.configured != 0 || l.stored == nil:
		return l.configured
	case l.stored.IsPDS:
		return PDS
	}
	return Relay
}

// named reports whether the operator chose the source.
func (l listing) named() bool {
	return l.configured != 0 || l.stored != nil && l.stored.By == byOperator
}

// start is where to begin without a cursor. An unset position means live.
func (l listing) start() cursor.Position {
	switch {
	case l.kind() != PDS:
		return cursor.Position{}
	case l.named() || l.stored.By != bySeed:
		return cursor.At(0)
	case l.stored.Start != nil:
		return cursor.At(*l.stored.Start)
	}
	return cursor.Position{}
}

// relist creates, changes and removes sources. The caller holds changeMu.
func (in *Ingester) relist(listings map[endpoint.Endpoint]listing) {
	var added, removed []*source
	renamed := false
	for e, l := range listings {
		s := in.sources[e]
		renamed = renamed || l.named() || s != nil && s.listing.named()
		if s != nil && s.kind == l.kind() {
			s.update(func() { s.listing = l })
			continue
		}
		if s != nil {
			s.stop()
			in.pipeline.Retire(s.origin)
			delete(in.sources, e)
			removed = append(removed, s)
		}
		if l.kind() != 0 {
			in.sources[e] = in.newSource(e, l)
			added = append(added, in.sources[e])
		}
	}
	if len(added)+len(removed) > 0 {
		in.roster.Store(new(in.all().with(added, removed)))
	}
	if renamed {
		in.trustNamed()
	}
	for e := range listings {
		if s := in.sources[e]; s != nil {
			in.reconcile(s)
		}
	}
}

func (in *Ingester) trustNamed() {
	var named []string
	for e, s := range in.sources {
		if s.listing.named() {
			named = append(named, e.Host)
		}
	}
	in.deps.Client.Trust("sources", named)
}

// reconcile gives a source its limits, and starts or stops it. The caller holds changeMu.
func (in *Ingester) reconcile(s *source) {
	config := in.config.Load()
	if s.kind == PDS {
		host := s.endpoint.Host
		l := config.limitsFor(host, in.assignments[host], in.seedCounts[host], in.limits[host])
		s.setLimits(l)
		s.origin.Stranger.Store(l.tierName == tiers.Default && !s.listing.named())
	}
	_, banned := in.banOn(s.endpoint.Host)
	s.update(func() { s.banned = banned })
	if banned || s.disconnected.Load() || in.paused || config.IsMirror != (s.kind == Mirror) {
		s.stop()
		// A pause stops every source, and none has then passed what another still waits for.
		s.origin.Offline.Store(banned || s.disconnected.Load())
	} else {
		s.start()
	}
}

func (in *Ingester) reconcileAll() {
	for _, s := range in.sources {
		in.reconcile(s)
	}
}

func (in *Ingester) reconcileHost(host string) {
	for _, s := range in.all().on(host) {
		in.reconcile(s)
	}
}

func (in *Ingester) refuseOnMirror() error {
	if in.config.Load().IsMirror {
		return api.Conflict("a mirror has one upstream, which its configuration names")
	}
	return nil
}

// AddSource stores and starts a source, replacing one with the same URL. Its
// cursor is kept, unless seq gives a new one.
func (in *Ingester) AddSource(ctx context.Context, e endpoint.Endpoint, isPDS bool, seq *int64) error {
	if err := in.refuseOnMirror(); err != nil {
		return err
	}
	in.changeMu.Lock()
	defer in.changeMu.Unlock()
	if glob, banned := in.banOn(e.Host); banned {
		return bannedBy(e.Host, glob)
	}
	if seq != nil {
		if err := in.moveCursor(ctx, e, cursor.At(*seq)); err != nil {
			return err
		}
	}
	l := listing{stored: &storedSource{IsPDS: isPDS, By: byOperator, At: time.Now().Unix()}}
	if err := storedSources.Save(in.deps.DB, e.String(), *l.stored); err != nil {
		return err
	}
	if s := in.sources[e]; s != nil {
		s.disconnected.Store(false)
	}
	in.relist(map[endpoint.Endpoint]listing{e: l})
	in.sources[e].wake.Ring()
	return nil
}

// RemoveSource stops and forgets a source, but keeps its cursor.
func (in *Ingester) RemoveSource(e endpoint.Endpoint) error {
	if err := in.refuseOnMirror(); err != nil {
		return err
	}
	in.changeMu.Lock()
	defer in.changeMu.Unlock()
	if in.sources[e] == nil {
		return api.NotFound("%s is not a source", e)
	}
	if err := storedSources.Remove(in.deps.DB, e.String()); err != nil {
		return err
	}
	in.relist(map[endpoint.Endpoint]listing{e: {}})
	return nil
}

// ResetCursor forgets a cursor. A running source reconnects as if it were new.
func (in *Ingester) ResetCursor(ctx context.Context, e endpoint.Endpoint) error {
	if err := in.refuseOnMirror(); err != nil {
		return err
	}
	in.changeMu.Lock()
	defer in.changeMu.Unlock()
	return in.moveCursor(ctx, e, cursor.Position{})
}

func (in *Ingester) moveCursor(ctx context.Context, e endpoint.Endpoint, to cursor.Position) error {
	if s := in.sources[e]; s != nil {
		s.stop()
		defer in.reconcile(s)
	}
	in.deps.Journal.Cursors.Tracker(endpoint.IDOf(e.String())).Restart(to)
	return in.deps.Journal.Checkpoint(ctx)
}
