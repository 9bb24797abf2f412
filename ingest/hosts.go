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
func (in *Ingester) Bans() []endpoint.Glob {
	in.mu.RLock()
	defer in.mu.RUnlock()
	return append([]endpoint.Glob{}, in.bans...)
}

// Ban disconnects the matching hosts, and keeps them from being added.
func (in *Ingester) Ban(glob endpoint.Glob) error {
	return in.changeHosts(
		func() error { return storedBans.Save(in.deps.DB, string(glob), time.Now().Unix()) },
		func() {
			if i, found := slices.BinarySearch(in.bans, glob); !found {
				in.bans = slices.Insert(in.bans, i, glob)
			}
		})
}

// Unban lifts a ban. Its sources resume from their cursors.
func (in *Ingester) Unban(glob endpoint.Glob) error {
	return in.changeHosts(
		func() error { return storedBans.Remove(in.deps.DB, string(glob)) },
		func() { in.bans = slices.DeleteFunc(in.bans, func(g endpoint.Glob) bool { return g == glob }) })
}

// Banned reports whether a ban matches the host.
func (in *Ingester) Banned(host string) bool {
	_, banned := in.banOn(host)
	return banned
}

func (in *Ingester) banOn(host string) (endpoint.Glob, bool) {
	in.mu.RLock()
	defer in.mu.RUnlock()
	for _, glob := range in.bans {
		if glob.Match(host) {
			return glob, true
		}
	}
	return "", false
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
