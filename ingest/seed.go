package ingest

import (
	"cmp"
	"context"
	"net/url"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	maxSeedsAtOnce = 4
	maxSeedPages   = 10_000

	// storedSeedCursors holds a cursor only for a seed whose pass is unfinished.
	storedSeedCursors store.Table[string] = "seed_cursors"
)

// startSeeding replaces the seeding that is under way, and returns what stops
// the new one. It cannot wait for the old one, which may want changeMu.
func (in *Ingester) startSeeding(stopPrevious context.CancelFunc, config *Config) context.CancelFunc {
	if stopPrevious != nil {
		stopPrevious()
	}
	ctx, cancel := context.WithCancel(in.group.Context())
	slots := make(task.Slots, maxSeedsAtOnce)
	for _, seed := range config.Seeds {
		in.group.Keep(func(context.Context) {
			in.seedRepeatedly(ctx, seed, cmp.Or(config.Reseed, in.deps.Timing.Repeat), slots)
		})
	}
	return cancel
}

func (in *Ingester) seedRepeatedly(ctx context.Context, seed endpoint.Endpoint, every time.Duration, slots task.Slots) {
	t := in.deps.Timing
	began := time.Now()
	for failures, fromTop := 0, false; ; {
		added, err := in.seedFrom(ctx, seed, fromTop, slots)
		if ctx.Err() != nil {
			return
		}
		pause := every - time.Since(began)
		if err != nil {
			failures++
			pause = max(min(pause, task.Backoff(failures, 5*t.Retry, t.Repeat/24)), outbound.StatusOf(err).RetryAfter)
			in.deps.Log.Warn("seeding stopped early; keeping the hosts found so far", zap.String("seed", seed.HTTP()), zap.Int("added", added), zap.Error(err))
		} else if failures = 0; added > 0 {
			in.deps.Log.Info("seeded hosts", zap.String("seed", seed.HTTP()), zap.Int("added", added))
		}
		if !task.Sleep(ctx, max(pause, t.Retry)) {
			return
		}
		if fromTop = time.Since(began) >= every; fromTop {
			began = time.Now()
		}
	}
}

func (in *Ingester) seedFrom(ctx context.Context, seed endpoint.Endpoint, fromTop bool, slots task.Slots) (added int, err error) {
	if err := slots.Take(ctx); err != nil {
		return 0, err
	}
	defer slots.Free()
	listing := outbound.Listing{Server: seed, Method: "com.atproto.sync.listHosts", Params: url.Values{"limit": {"1000"}}, MaxPages: maxSeedPages}
	if !fromTop {
		if listing.Cursor, err = storedSeedCursors.Load(in.deps.DB, seed.HTTP()); err != nil {
			return 0, err
		}
	}
	err = outbound.List(ctx, in.deps.Client, listing, func(page api.HostPage, next string) error {
		in.changeMu.Lock()
		defer in.changeMu.Unlock()
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err := in.recordSeeds(in.config.Load().Seeds); err != nil {
			return err
		}
		n, err := in.takePage(seed.HTTP(), page.Hosts, next)
		added += n
		return err
	})
	return added, err
}
