package ingest

import (
	"maps"
	"slices"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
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
func (in *Ingester) Assign(host, tier string) error {
	if err := in.config.Load().Tiers.Check(tier); err != nil {
		return api.Invalid("%v", err)
	}
	return in.changeHosts(
		func() error { return storedTiers.Save(in.deps.DB, host, tier) },
		func() { in.assignments[host] = tier })
}

// Unassign returns a host to the rules.
func (in *Ingester) Unassign(host string) error {
	return in.changeHosts(
		func() error { return storedTiers.Remove(in.deps.DB, host) },
		func() { delete(in.assignments, host) })
}

// Bans returns the banned hosts and patterns, in order.
func (in *Ingester) Bans() []endpoint.Glob { return append([]endpoint.Glob{}, *in.bans.Load()...) }

// Ban disconnects the matching hosts, and keeps them from being added.
func (in *Ingester) Ban(globs ...endpoint.Glob) error {
	return in.changeBans(globs,
		func(tx *store.Tx, glob string) { storedBans.Put(tx, glob, time.Now().Unix()) },
		func(bans []endpoint.Glob) []endpoint.Glob {
			return slices.Compact(slices.Sorted(slices.Values(append(bans, globs...))))
		})
}

// Unban lifts bans. Their sources resume from their cursors.
func (in *Ingester) Unban(globs ...endpoint.Glob) error {
	return in.changeBans(globs, storedBans.Delete, func(bans []endpoint.Glob) []endpoint.Glob {
		return slices.DeleteFunc(bans, func(g endpoint.Glob) bool { return slices.Contains(globs, g) })
	})
}

func (in *Ingester) changeBans(globs []endpoint.Glob, write func(*store.Tx, string), edit func([]endpoint.Glob) []endpoint.Glob) error {
	return in.changeHosts(
		func() error {
			return in.deps.DB.Update(func(tx *store.Tx) error {
				for _, glob := range globs {
					write(tx, string(glob))
				}
				return nil
			})
		},
		func() { in.bans.Store(new(edit(in.Bans()))) })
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

func (in *Ingester) changeHosts(save func() error, apply func()) error {
	in.changeMu.Lock()
	defer in.changeMu.Unlock()
	if err := save(); err != nil {
		return err
	}
	in.locked(apply)
	in.reconcileAll()
	return nil
}
