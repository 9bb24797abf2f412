package ingest

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/store"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

const (
	// storedLimits holds what the operator has set for single hosts.
	storedLimits store.Table[api.HostLimit] = "host_limits"
	// storedSeedCounts is by host. It is kept with seed_account_limits off too, so that turning that on acts at once.
	storedSeedCounts store.Table[seedCounts] = "seed_counts"
)

// seedCounts is the accountCount that each seed last gave for one host, by the seed's URL.
type seedCounts map[string]int64

// limits is what applies to one PDS.
type limits struct {
	// Tier is the named tier, as raised by a seed or overridden by the operator.
	tiers.Tier
	tierName string
	// by says where AccountLimit comes from.
	by api.LimitOrigin
	// quiet withholds the notice that the host is near its limit.
	quiet bool
}

// limitsFor applies the more specific word over the less: the operator's limit
// for the host, then the operator's tier for it, then the seeds, then the rules.
func (c *Config) limitsFor(host, assigned string, counts seedCounts, own api.HostLimit) limits {
	l := limits{by: api.LimitByTier, quiet: own.Quiet}
	l.tierName, l.Tier = c.Tiers.Resolve(host, assigned)
	if l.tierName != assigned {
		var listed int64
		for _, seed := range c.Seeds {
			listed = max(listed, min(counts[seed.HTTP()], c.SeedAccountLimits))
		}
		raised := l.Raised(listed)
		if l.AccountLimit != nil && *raised.AccountLimit > *l.AccountLimit {
			l.by = api.LimitBySeed
		}
		l.Tier = raised
	}
	if own.AccountLimit != nil {
		l.AccountLimit, l.by = own.AccountLimit, api.LimitByOperator
	}
	return l
}

// describeAccountLimit names the limit, which must exist, so that the operator knows what to change.
func (l *limits) describeAccountLimit() string {
	switch l.by {
	case api.LimitBySeed:
		return fmt.Sprintf("the account_limit that seed_account_limits gives it (%d)", *l.AccountLimit)
	case api.LimitByOperator:
		return fmt.Sprintf("the account_limit that the operator set for it (%d)", *l.AccountLimit)
	}
	return fmt.Sprintf("the account_limit of tier %s (%d)", l.tierName, *l.AccountLimit)
}

// nearLimit reports whether a host has four fifths of the accounts that it may have.
func nearLimit(active int64, limit *int64) bool {
	return limit != nil && active > 0 && active >= *limit-*limit/5
}

// Limits returns what the operator has set for single hosts, by host.
func (in *Ingester) Limits() []api.HostLimit {
	in.mu.RLock()
	defer in.mu.RUnlock()
	out := make([]api.HostLimit, 0, len(in.limits))
	for _, host := range slices.Sorted(maps.Keys(in.limits)) {
		out = append(out, in.limits[host])
	}
	return out
}

// SetLimit changes what is set for one host, which acts at once. It leaves what is nil as it is.
func (in *Ingester) SetLimit(ctx context.Context, host string, accounts *int64, quiet *bool) error {
	var changes []setting.Setting
	if accounts != nil {
		if *accounts < 0 {
			return errNegativeLimit
		}
		changes = append(changes, limitSetting.Set(host, *accounts))
	}
	if quiet != nil {
		changes = append(changes, quietSetting.Set(host, *quiet))
	}
	return in.deps.Write(ctx, changes...)
}

var errNegativeLimit = api.Invalid("account_limit must not be negative")

// ClearLimit forgets what is set for one host.
func (in *Ingester) ClearLimit(ctx context.Context, host string) error {
	return in.deps.Write(ctx, limitSetting.Delete(host), quietSetting.Delete(host))
}

func (in *Ingester) applyLimit(_ context.Context, s *setting.Setting, accounts *int64) error {
	if accounts != nil && *accounts < 0 {
		return setting.Malformed(errNegativeLimit)
	}
	return in.keepLimit(api.HostLimit{Host: s.Key, AccountLimit: accounts, Quiet: in.limits[s.Key].Quiet})
}

func (in *Ingester) applyQuiet(_ context.Context, s *setting.Setting, quiet *bool) error {
	return in.keepLimit(api.HostLimit{Host: s.Key, AccountLimit: in.limits[s.Key].AccountLimit, Quiet: quiet != nil && *quiet})
}

func (in *Ingester) keepLimit(l api.HostLimit) error {
	value := &l
	if l.AccountLimit == nil && !l.Quiet {
		value = nil
	}
	err := keep(in, storedLimits, in.limits, l.Host, value)
	in.reconcileHost(l.Host)
	return err
}
