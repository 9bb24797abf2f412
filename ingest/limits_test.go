package ingest

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

func TestLimitsFor(t *testing.T) {
	policy, err := tiers.NewPolicy(map[string]tiers.Tier{"open": {PerSecondBase: 1}}, []tiers.Rule{{Host: "big.test", Tier: "trusted"}, {Host: "open.test", Tier: "open"}})
	require.NoError(t, err)
	const one, two = "https://one.test", "https://two.test"
	seeds := []endpoint.Endpoint{{TLS: true, Host: "one.test"}, {TLS: true, Host: "two.test"}}
	for name, c := range map[string]struct {
		most           int64
		host, assigned string
		counts         seedCounts
		own, want      *int64
		by             api.LimitOrigin
	}{
		"off":                       {counts: seedCounts{one: 500}, want: new(int64(100)), by: api.LimitByTier},
		"not listed":                {most: 1000, want: new(int64(100)), by: api.LimitByTier},
		"a small host":              {most: 1000, counts: seedCounts{one: 50}, want: new(int64(100)), by: api.LimitByTier},
		"twice the count":           {most: 1000, counts: seedCounts{one: 500}, want: new(int64(1000)), by: api.LimitBySeed},
		"the count is capped":       {most: 1000, counts: seedCounts{one: 5000}, want: new(int64(2000)), by: api.LimitBySeed},
		"the larger of two seeds":   {most: 1000, counts: seedCounts{one: 300, two: 200}, want: new(int64(600)), by: api.LimitBySeed},
		"a seed that was removed":   {most: 1000, counts: seedCounts{"https://gone.test": 500}, want: new(int64(100)), by: api.LimitByTier},
		"a rule with more room":     {most: 1000, host: "big.test", counts: seedCounts{one: 500}, want: new(int64(10_000_000)), by: api.LimitByTier},
		"a tier without a limit":    {most: 1000, host: "open.test", counts: seedCounts{one: 500}, by: api.LimitByTier},
		"an assigned tier":          {most: 1000, assigned: "default", counts: seedCounts{one: 500}, want: new(int64(100)), by: api.LimitByTier},
		"an assigned tier now gone": {most: 1000, assigned: "gold", counts: seedCounts{one: 500}, want: new(int64(1000)), by: api.LimitBySeed},
		"the operator's limit":      {most: 1000, counts: seedCounts{one: 500}, own: new(int64(0)), want: new(int64(0)), by: api.LimitByOperator},
	} {
		config := Config{Tiers: policy, Seeds: seeds, SeedAccountLimits: c.most}
		got := config.limitsFor(c.host, c.assigned, c.counts, api.HostLimit{AccountLimit: c.own})
		require.Equal(t, c.want, got.AccountLimit, name)
		require.Equal(t, c.by, got.by, name)
	}
}
