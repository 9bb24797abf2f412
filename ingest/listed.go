package ingest

import (
	"maps"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// storedPasses says for each seed that has been configured whether it has been listed to its end.
const storedPasses store.Table[bool] = "seed_passes"

// findings is what one page of a seed changes.
type findings struct {
	sources map[endpoint.Endpoint]listing
	counts  map[string]seedCounts
}

// startOf is where a newly listed host is read from; nil is live. In a first
// pass the host is old, and its past is not wanted. After that it is new to the
// network, and all that it has written is.
func startOf(host api.Host, passed bool) *int64 {
	switch {
	case passed:
		return new(int64(0))
	case host.Seq != nil && *host.Seq >= 0:
		return host.Seq
	}
	return nil
}

// findAmong compares listed hosts with what is known. The caller holds changeMu.
func (in *Ingester) findAmong(hosts []api.Host, seed string, passed bool) findings {
	found := findings{map[endpoint.Endpoint]listing{}, map[string]seedCounts{}}
	sources, added := in.all(), map[string]bool{}
	for _, host := range hosts {
		e, err := endpoint.Parse(host.Hostname)
		if err != nil {
			continue
		}
		count := max(host.AccountCount, 0)
		if host.Status == api.HostBanned {
			count = 0
		}
		if !added[e.Host] && len(sources.on(e.Host)) == 0 {
			if host.Status == api.HostBanned || len(sources)+len(added) >= maxSources || in.Banned(e.Host) || in.deps.Client.Check(e) != nil {
				continue
			}
			e.Prefix = ""
			record := &storedSource{IsPDS: true, By: bySeed, At: time.Now().Unix(), Start: startOf(host, passed)}
			added[e.Host], found.sources[e] = true, listing{stored: record}
		}
		if before := in.seedCounts[e.Host]; before[seed] != count {
			counts := seedCounts{}
			maps.Copy(counts, before)
			counts[seed], found.counts[e.Host] = count, counts
		}
	}
	return found
}

// takePage stores and applies one page of a seed, with the cursor that follows
// it, and returns how many hosts were new. The caller holds changeMu.
func (in *Ingester) takePage(seed string, hosts []api.Host, next string) (added int, err error) {
	passed, err := storedPasses.Load(in.deps.DB, seed)
	if err != nil {
		return 0, err
	}
	found := in.findAmong(hosts, seed, passed)
	err = in.storeDiscovered(found.sources, func(tx *store.Tx) {
		for host, counts := range found.counts {
			storedSeedCounts.Put(tx, host, counts)
		}
		if next == "" {
			storedSeedCursors.Delete(tx, seed)
			storedPasses.Put(tx, seed, true)
		} else {
			storedSeedCursors.Put(tx, seed, next)
		}
	})
	if err != nil {
		return 0, err
	}
	maps.Copy(in.seedCounts, found.counts) // before a new source is dialled, so that it never has the lower limit
	in.relist(found.sources)
	for host := range found.counts {
		in.reconcileHost(host)
	}
	return len(found.sources), nil
}

// passedUnrecorded judges a seed in a database that has seeded hosts but no
// record of passes. There, a cursor is stored only while a pass is unfinished;
// and since a pass takes seconds, one that is unfinished a day after the first
// host was seeded is not the first.
func passedUnrecorded(cursor string, sinceFirstSeeded time.Duration) bool {
	return cursor == "" || sinceFirstSeeded > 24*time.Hour
}

// recordSeeds starts the record of passes, unless there is one, so that a seed
// which is missing from it is known to be new. The caller holds changeMu.
func (in *Ingester) recordSeeds(seeds []endpoint.Endpoint) error {
	if passes, err := storedPasses.All(in.deps.DB); err != nil || len(passes) > 0 {
		return err
	}
	seeded, first := false, time.Now().Unix()
	for _, s := range in.sources {
		if stored := s.listing.stored; stored != nil && stored.By == bySeed {
			seeded, first = true, min(first, stored.At)
		}
	}
	return in.deps.DB.Update(func(tx *store.Tx) error {
		for _, seed := range seeds {
			cursor, _, err := storedSeedCursors.Get(tx, seed.HTTP())
			if err != nil {
				return err
			}
			storedPasses.Put(tx, seed.HTTP(), seeded && passedUnrecorded(cursor, time.Since(time.Unix(first, 0))))
		}
		return nil
	})
}
