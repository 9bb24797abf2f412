package ingest

import (
	"context"
	"slices"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/cursor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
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
	if in.config.Load().IsMirror && !in.IsEdge() {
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
	if glob, banned := in.banOn(e.Host); banned {
		return bannedBy(e.Host, glob)
	}
	var changes []setting.Setting
	if seq != nil {
		changes = append(changes, cursorCommand.Set(e.String(), *seq))
	}
	return in.deps.Write(ctx, append(changes, sourceSetting.Set(e.String(), storedSource{IsPDS: isPDS, By: byOperator, At: time.Now().Unix()}))...)
}

// RemoveSource stops and forgets a source, but keeps its cursor.
func (in *Ingester) RemoveSource(ctx context.Context, e endpoint.Endpoint) error {
	if err := in.refuseOnMirror(); err != nil {
		return err
	}
	if !in.IsEdge() && !slices.ContainsFunc(in.all().on(e.Host), func(s *source) bool { return s.endpoint == e }) {
		return api.NotFound("%s is not a source", e)
	}
	return in.deps.Write(ctx, sourceSetting.Delete(e.String()))
}

func (in *Ingester) applySource(_ context.Context, change *setting.Setting, stored *storedSource) error {
	e, err := endpointOf(change)
	if err != nil {
		return err
	}
	if stored != nil && stored.By != byOperator {
		return in.applyRequested(e, stored)
	}
	if err := save(in.deps.DB, storedSources, change.Key, stored); err != nil {
		return err
	}
	l := listing{stored: stored}
	if s := in.sources[e]; s != nil {
		// The operator overrides the configuration only until that is loaded again.
		if s.disconnected.Store(false); change.Past || change.Inherited {
			l.configured = s.listing.configured
		}
	}
	in.relist(map[endpoint.Endpoint]listing{e: l})
	if s := in.sources[e]; s != nil {
		s.wake.Ring()
	}
	return nil
}

// ResetCursor forgets a cursor. A running source reconnects as if it were new.
func (in *Ingester) ResetCursor(ctx context.Context, e endpoint.Endpoint) error {
	if err := in.refuseOnMirror(); err != nil {
		return err
	}
	return in.deps.Write(ctx, cursorCommand.Delete(e.String()))
}

func (in *Ingester) applyCursor(ctx context.Context, command *setting.Setting, seq *int64) error {
	e, err := endpointOf(command)
	if err != nil || command.Past || in.IsEdge() {
		return err
	}
	var to cursor.Position
	if seq != nil {
		to = cursor.At(*seq)
	}
	if s := in.sources[e]; s != nil {
		s.stop()
		defer in.reconcile(s)
	}
	in.deps.Journal.Cursors.Tracker(endpoint.IDOf(e.String())).Restart(to)
	return in.deps.Journal.Checkpoint(ctx)
}
