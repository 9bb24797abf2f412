package ingest

import (
	"context"
	"errors"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
)

// What the operator and requestCrawl can set. A request is checked on the node
// that takes it, and applied on every node.
const (
	// sourceSetting is by URL. Seeded hosts have none, since each node lists the seeds.
	sourceSetting setting.Of[storedSource] = "source"
	// These are by host.
	tierSetting  setting.Of[string] = "tier"
	limitSetting setting.Of[int64]  = "limit"
	quietSetting setting.Of[bool]   = "quiet"
	// banSetting is by glob.
	banSetting setting.Of[bool] = "ban"
	// intakeSetting has the one key intakeKey.
	intakeSetting setting.Of[Intake] = "intake"

	// These are commands, which concern only the nodes that there were when they were given.
	// cursorCommand is by URL, and connectCommand by host.
	cursorCommand  setting.Of[int64] = "cursor"
	connectCommand setting.Of[bool]  = "connect"
)

// Handle adds the appliers of ingest's settings.
func (in *Ingester) Handle(appliers setting.Appliers) {
	sourceSetting.Handle(appliers, ordered(in, in.applySource))
	tierSetting.Handle(appliers, ordered(in, in.applyTier))
	limitSetting.Handle(appliers, ordered(in, in.applyLimit))
	quietSetting.Handle(appliers, ordered(in, in.applyQuiet))
	banSetting.Handle(appliers, ordered(in, in.applyBan))
	intakeSetting.Handle(appliers, ordered(in, in.applyIntake))
	cursorCommand.Handle(appliers, ordered(in, in.applyCursor))
	connectCommand.Handle(appliers, ordered(in, in.applyConnect))
}

// ordered holds changeMu for an applier.
func ordered[T any](in *Ingester, apply func(context.Context, *setting.Setting, *T) error) func(context.Context, *setting.Setting, *T) error {
	return func(ctx context.Context, s *setting.Setting, value *T) error {
		in.changeMu.Lock()
		defer in.changeMu.Unlock()
		return apply(ctx, s, value)
	}
}

// Settings returns all that is stored here, as the settings that would make it.
func (in *Ingester) Settings() (all []setting.Setting) {
	in.changeMu.Lock()
	defer in.changeMu.Unlock()
	for e, s := range in.sources {
		if stored := s.listing.stored; stored != nil && stored.By != bySeed {
			all = append(all, sourceSetting.Set(e.String(), *stored))
		}
	}
	for host, tier := range in.assignments {
		all = append(all, tierSetting.Set(host, tier))
	}
	for host, l := range in.limits {
		if l.AccountLimit != nil {
			all = append(all, limitSetting.Set(host, *l.AccountLimit))
		}
		if l.Quiet {
			all = append(all, quietSetting.Set(host, true))
		}
	}
	for _, glob := range in.Bans() {
		all = append(all, banSetting.Set(string(glob), true))
	}
	if edited := in.intake.Load(); edited != nil {
		all = append(all, intakeSetting.Set(intakeKey, edited.Intake))
	}
	return all
}

func endpointOf(s *setting.Setting) (endpoint.Endpoint, error) {
	e, err := endpoint.Parse(s.Key)
	if err == nil && e.String() != s.Key {
		err = errors.New("its URL is not in normal form")
	}
	return e, setting.Malformed(err)
}

// wakeSpacing is how often anyone's requestCrawl for one host is passed on to a cluster.
const wakeSpacing = 30 * time.Second

// IsEdge reports whether this node keeps a cluster's sources without reading them, and so knows of no seeded or configured one.
func (in *Ingester) IsEdge() bool {
	config := in.config.Load()
	return config.IsMirror && config.Shared
}
