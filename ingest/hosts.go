package ingest

import (
	"context"
	"maps"
	"slices"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	// storedTiers maps a host to the name of its tier.
	storedTiers store.Table[string] = "tier_assignments"
	// storedBans maps a glob to when it was banned, in Unix seconds.
	storedBans store.Table[int64] = "bans"
)

// Assignments returns the explicit tier assignments, by host.
func (in *Ingester) Assignments() []api.Assignment {
	in.mu.RLock()
	defer in.mu.RUnlock()
	out := make([]api.Assignment, 0, len(in.assignments))
	for _, host := range slices.Sorted(maps.Keys(in.assignments)) {
		out = append(out, api.Assignment{Host: host, Tier: in.assignments[host]})
	}
	return out
}

// Assign gives a host a tier, which acts at once.
func (in *Ingester) Assign(ctx context.Context, host, tier string) error {
	if err := in.config.Load().Tiers.Check(tier); err != nil {
		return api.Invalid("%v", err)
	}
	return in.deps.Write(ctx, tierSetting.Set(host, tier))
}

// Unassign returns a host to the rules.
func (in *Ingester) Unassign(ctx context.Context, host string) error {
	return in.deps.Write(ctx, tierSetting.Delete(host))
}

func (in *Ingester) applyTier(_ context.Context, s *setting.Setting, tier *string) error {
	if err := keep(in, storedTiers, in.assignments, s.Key, tier); err != nil {
		return err
	}
	in.warnOfUndefinedTier(s.Key)
	in.reconcileHost(s.Key)
	return nil
}

func (in *Ingester) warnOfUndefinedTier(host string) {
	if tier, assigned := in.assignments[host]; assigned && in.config.Load().Tiers.Check(tier) != nil {
		in.deps.Log.Warn("a host is assigned a tier that is no longer defined, so the rules apply", zap.String("host", host), zap.String("tier", tier))
	}
}

// keep sets a key, or deletes it for a nil value, in a table and in the map that mirrors it.
func keep[T any](in *Ingester, table store.Table[T], loaded map[string]T, key string, value *T) error {
	if err := save(in.deps.DB, table, key, value); err != nil {
		return err
	}
	in.locked(func() {
		if delete(loaded, key); value != nil {
			loaded[key] = *value
		}
	})
	return nil
}

// save sets a key, or deletes it for a nil value.
func save[T any](db *store.DB, table store.Table[T], key string, value *T) error {
	if value == nil {
		return table.Remove(db, key)
	}
	return table.Save(db, key, *value)
}

// Bans returns the banned hosts and patterns, in order.
func (in *Ingester) Bans() []endpoint.Glob { return append([]endpoint.Glob{}, *in.bans.Load()...) }

// Ban disconnects the matching hosts, and keeps them from being added.
func (in *Ingester) Ban(ctx context.Context, globs ...endpoint.Glob) error {
	var bans []setting.Setting
	for _, glob := range globs {
		bans = append(bans, banSetting.Set(string(glob), true))
	}
	return in.deps.Write(ctx, bans...)
}

// Unban lifts bans. Their sources resume from their cursors.
func (in *Ingester) Unban(ctx context.Context, globs ...endpoint.Glob) error {
	var bans []setting.Setting
	for _, glob := range globs {
		bans = append(bans, banSetting.Delete(string(glob)))
	}
	return in.deps.Write(ctx, bans...)
}

func (in *Ingester) applyBan(_ context.Context, s *setting.Setting, banned *bool) error {
	glob := endpoint.Glob(s.Key)
	bans := slices.DeleteFunc(in.Bans(), func(g endpoint.Glob) bool { return g == glob })
	var at *int64
	if banned != nil {
		at, bans = new(s.At().Unix()), append(bans, glob)
		slices.Sort(bans)
	}
	if err := save(in.deps.DB, storedBans, s.Key, at); err != nil {
		return err
	}
	in.bans.Store(&bans)
	for e, source := range in.sources {
		if glob.Match(e.Host) {
			in.reconcile(source)
		}
	}
	return nil
}

// Banned reports whether a ban matches the host.
func (in *Ingester) Banned(host string) bool {
	_, banned := in.banOn(host)
	return banned
}

func (in *Ingester) banOn(host string) (endpoint.Glob, bool) {
	for _, glob := range *in.bans.Load() {
		if glob.Match(host) {
			return glob, true
		}
	}
	return "", false
}

func bannedBy(host string, glob endpoint.Glob) error {
	return api.Conflict("%s is banned by %s; lift the ban first", host, glob)
}
