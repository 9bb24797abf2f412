// Package ingest reads firehoses: it keeps the list of sources, a connection
// and a cursor for each, their tiers and bans, and finds new ones by seeding.
//
// It takes internal types, so no program outside this module can call it, and
// what it exports may change in any release.
package ingest

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/pipeline"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/store"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

// Discovered hosts share three allowances of dials per second, so that thousands
// of dead ones cannot keep a live one waiting, nor small ones the few that carry most events.
const (
	dialRate  = 100
	probeRate = 20
)

// Deps is what ingest uses of the engine.
type Deps struct {
	DB      *store.DB
	Journal *journal.Journal
	Client  *outbound.Client
	Timing  timing.Timing
	Log     *zap.Logger
	// Notify never blocks.
	Notify func(api.Notice)
	// Write ends in the appliers that Handle adds.
	Write setting.Writer
	// ClusterHost asks the nodes of a cluster about a host, and is nil if they do not read it.
	ClusterHost func(ctx context.Context, host string) *api.Host
}

// Ingester runs the sources.
type Ingester struct {
	deps     *Deps
	pipeline *pipeline.Pipeline
	group    *task.Group
	config   atomic.Pointer[Config]

	dials, largeDials, probes *rate.Limiter
	connected, running        atomic.Int64
	sequenceChanges, gaps     atomic.Int64

	// Public requests read these, so each is replaced whole, under changeMu.
	roster atomic.Pointer[roster]
	bans   atomic.Pointer[[]endpoint.Glob]
	intake atomic.Pointer[editedIntake]

	candidates candidates
	wakes      *perkey.Limiter[string]

	// editMu is held from a check to the write that depends on it. It is taken before changeMu.
	editMu sync.Mutex

	// changeMu orders changes, with their writes to the database. It is taken
	// before mu, and never on an event's way.
	changeMu    sync.Mutex
	stopSeeding context.CancelFunc
	sources     map[endpoint.Endpoint]*source
	seedCounts  map[string]seedCounts

	// mu guards what follows against readers. A holder of changeMu may read without it.
	mu          sync.RWMutex
	assignments map[string]string
	limits      map[string]api.HostLimit
	paused      bool
}

// New loads the stored sources, assignments, limits and bans. Nothing is dialled before Configure.
func New(deps *Deps, p *pipeline.Pipeline) (*Ingester, error) {
	in := &Ingester{
		deps: deps, pipeline: p, sources: map[endpoint.Endpoint]*source{},
		dials: rate.NewLimiter(dialRate, dialRate/5), largeDials: rate.NewLimiter(dialRate, dialRate/5),
		probes: rate.NewLimiter(probeRate, probeRate/5), wakes: perkey.NewLimiter[string](wakeSpacing, 1),
	}
	stored, err := storedSources.All(deps.DB)
	if err != nil {
		return nil, err
	}
	for url, record := range stored {
		e, err := endpoint.Parse(url)
		if err != nil {
			return nil, fmt.Errorf("reading stored sources: %w", err)
		}
		in.sources[e] = in.newSource(e, listing{stored: &record})
	}
	in.roster.Store(new(roster{}.with(slices.Collect(maps.Values(in.sources)), nil)))
	if in.seedCounts, err = storedSeedCounts.All(deps.DB); err != nil {
		return nil, err
	}
	if in.limits, err = storedLimits.All(deps.DB); err != nil {
		return nil, err
	}
	if in.assignments, err = storedTiers.All(deps.DB); err != nil {
		return nil, err
	}
	intake, err := storedIntake.Load(deps.DB, intakeKey)
	if err != nil {
		return nil, err
	}
	in.intake.Store(intake)
	bans, err := storedBans.All(deps.DB)
	if err != nil {
		return nil, err
	}
	var globs []endpoint.Glob
	for _, glob := range slices.Sorted(maps.Keys(bans)) {
		globs = append(globs, endpoint.Glob(glob))
	}
	in.bans.Store(&globs)
	in.group = task.NewGroup(context.Background(), deps.Log)
	return in, nil
}

// Configure applies a configuration. Sources that stay keep their connections.
func (in *Ingester) Configure(config Config, paused bool) {
	in.changeMu.Lock()
	defer in.changeMu.Unlock()
	previous := in.config.Swap(&config)
	in.locked(func() { in.paused = paused })

	listings := map[endpoint.Endpoint]listing{}
	for e, s := range in.sources {
		listings[e] = listing{stored: s.listing.stored}
		s.disconnected.Store(false)
	}
	for _, named := range config.Named {
		listings[named.Endpoint] = listing{configured: named.Kind, stored: listings[named.Endpoint].stored}
	}
	in.relist(listings)

	if err := in.dropStaleIntake(); err != nil {
		in.deps.Log.Warn("forgetting the admin API's change to new_host_limit failed", zap.Error(err))
	}
	for host := range in.assignments {
		in.warnOfUndefinedTier(host)
	}
	if previous == nil {
		in.group.Every(in.deps.Timing.Tick, in.tend)
		in.group.Every(in.deps.Timing.Tick, in.runErrands)
	}
	if previous == nil || !slices.Equal(previous.Seeds, config.Seeds) || previous.Reseed != config.Reseed {
		in.stopSeeding = in.startSeeding(in.stopSeeding, &config)
	}
}

// Pause disconnects every source, or lets them reconnect.
func (in *Ingester) Pause(paused bool) {
	in.changeMu.Lock()
	defer in.changeMu.Unlock()
	in.locked(func() { in.paused = paused })
	in.reconcileAll()
}

// Stop closes every connection.
func (in *Ingester) Stop() {
	in.group.Stop()
	in.changeMu.Lock()
	defer in.changeMu.Unlock()
	for _, s := range in.sources {
		s.stop()
	}
}

func (in *Ingester) locked(change func()) {
	in.mu.Lock()
	defer in.mu.Unlock()
	change()
}

// Tiers returns the tiers in force.
func (in *Ingester) Tiers() map[string]tiers.Tier { return in.config.Load().Tiers.Tiers() }

// tend admits throttled accounts where there is room, and reports hosts whose state has changed.
func (in *Ingester) tend(ctx context.Context) {
	for _, s := range in.all() {
		if s.kind != PDS || !s.isRunning() {
			continue
		}
		counts := in.deps.Journal.Accounts.Counts(s.hostID)
		if in.deps.Journal.Log.Err() == nil {
			if err := in.pipeline.Admit(ctx, s.origin); err != nil && ctx.Err() == nil {
				in.deps.Log.Error("admitting throttled accounts failed", zap.Error(err))
			}
		}
		l := s.currentLimits()
		taken, _ := in.pipeline.Places(s.origin)
		if s.nearLimit.rises(nearLimit(taken, l.AccountLimit) && !l.quiet) {
			in.notify(api.NoticeHostNearLimit, s, fmt.Sprintf("%d of %d accounts", taken, *l.AccountLimit))
		}
		if reason := s.throttleReason(counts); s.throttled.rises(reason != "") {
			in.notify(api.NoticeHostThrottled, s, reason)
		}
	}
}

func (in *Ingester) runErrands(ctx context.Context) {
	in.mu.RLock()
	paused := in.paused
	in.mu.RUnlock()
	if in.config.Load().IsMirror {
		return
	}
	err := in.pipeline.LiftRetired(ctx)
	if err == nil && !paused {
		err = in.pipeline.RunErrands(ctx)
	}
	if err != nil && ctx.Err() == nil {
		in.deps.Log.Error("listing accounts that need attention failed", zap.Error(err))
	}
}

func (in *Ingester) notify(name string, s *source, detail string) {
	in.deps.Notify(api.Notice{Name: name, Host: s.endpoint.Host, Detail: detail})
}
