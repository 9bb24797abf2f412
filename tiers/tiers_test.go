package tiers

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestResolveOrder(t *testing.T) {
	partner, err := Parse("500/2.0/9000000/200000000")
	require.NoError(t, err)
	require.Equal(t, Tier{500, 2, 9_000_000, 200_000_000, nil}, partner)
	p, err := NewPolicy(map[string]Tier{"partner": partner}, []Rule{{"a.*.test", "partner"}, {"*.test", "trusted"}})
	require.NoError(t, err)
	for _, c := range [][3]string{
		{"a.b.test", "", "partner"}, {"b.test:8443", "", "trusted"}, {"other.example", "", "default"},
		{"b.test", "default", "default"}, {"b.test", "removed", "trusted"},
	} {
		name, _ := p.Resolve(c[0], c[1])
		require.Equal(t, c[2], name, c[0])
	}
	require.Equal(t, Tier{50, 0.5, 3_600_000, 86_400_000, new(int64(100))}, p.Tiers()["default"])
	require.Equal(t, Tier{5000, 10, 18_000_000, 432_000_000, new(int64(10_000_000))}, p.Tiers()["trusted"])
}

func TestBadTiersNameTheField(t *testing.T) {
	for spec, want := range map[string]string{
		"1/2/3": "BASE/MUL", "0/1/1/1": "per_second_base", "1/NaN/1/1": "per_second_account_mul",
		"1/1/x/1": "per_hour", "1/1/1/-1": "per_day", "1/1/1/1/-1": "account_limit",
	} {
		_, err := Parse(spec)
		require.ErrorContains(t, err, want)
	}
}

func TestLimiterAllows(t *testing.T) {
	for _, c := range []struct {
		tier     Tier
		accounts int64
		over     time.Duration
		want     int
		short    string
	}{
		// Each budget gives its burst, and then refills over its period.
		{Tier{PerSecondBase: 50, PerSecondAccountMul: 0.5}, 10, 10 * time.Second, 50 + 500, "per_second"},
		{Tier{PerSecondBase: 50, PerSecondAccountMul: 0.5}, 400, 10 * time.Second, 200 + 2000, "per_second"},
		{Tier{PerSecondBase: 1000, PerHour: 600}, 0, 10 * time.Minute, 600 + 100, "per_hour"},
		{Tier{PerSecondBase: 1000, PerHour: 6000, PerDay: 240}, 0, time.Hour, 240 + 10, "per_day"},
	} {
		var (
			l     Limiter
			short string
			taken int
		)
		start := time.Unix(1e9, 0)
		for now := start; now.Sub(start) <= c.over; {
			wait, by := l.Take(c.tier, c.accounts, now)
			if now = now.Add(wait); wait == 0 {
				taken++
			} else {
				short = by
			}
		}
		require.InDelta(t, c.want, taken, 1)
		require.Equal(t, c.short, short)
	}
}

func TestChangeOfTierActsAtOnce(t *testing.T) {
	var l Limiter
	now := time.Unix(1e9, 0)
	slow, fast := Tier{PerSecondBase: 1, PerDay: 1}, Tier{PerSecondBase: 1000, PerDay: 1000}
	take := func(tier Tier) time.Duration { wait, _ := l.Take(tier, 0, now); return wait }
	require.Zero(t, take(slow))
	require.InDelta(t, 24*time.Hour, take(slow), float64(time.Second))
	require.Zero(t, take(fast))
	require.Positive(t, take(slow))
}

func TestRaised(t *testing.T) {
	base := Tier{50, 0.5, 3, 4, new(int64(100))}
	require.Equal(t, base, base.Raised(50))
	require.Equal(t, base, base.Raised(-1))
	require.Equal(t, Tier{500, 0.5, 3, 4, new(int64(2000))}, base.Raised(1000))
	require.Equal(t, int64(100), *base.AccountLimit)
	require.Nil(t, Tier{PerSecondBase: 1}.Raised(1000).AccountLimit)

	huge := Tier{1, 1e300, 0, 0, new(int64(0))}.Raised(math.MaxInt64)
	require.NoError(t, huge.Validate())
	require.Equal(t, int64(math.MaxInt64-1), *huge.AccountLimit)
}

// The network peaks at 480 events a second in its busiest hour, and 2,000 in a
// surge. Here one independent host sends all of that, with no account seen yet.
func TestLargeIndependentHostsAreNotPaced(t *testing.T) {
	policy, err := NewPolicy(nil, nil)
	require.NoError(t, err)
	paced := func(tier Tier) bool {
		var l Limiter
		now := time.Unix(0, 0)
		for _, phase := range []struct{ perSecond, seconds int }{{2000, 60}, {480, 3600}} {
			for range phase.perSecond * phase.seconds {
				now = now.Add(time.Second / time.Duration(phase.perSecond))
				if wait, _ := l.Take(tier, 0, now); wait > 0 {
					return true
				}
			}
		}
		return false
	}
	_, tier := policy.Resolve("pds.test", "")
	require.True(t, paced(tier))
	for _, accounts := range []int64{12_000, 65_000} {
		require.False(t, paced(tier.Raised(accounts)), accounts)
	}
}
