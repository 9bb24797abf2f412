package tiers_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

func TestSpentBudgetsRefill(t *testing.T) {
	var l tiers.Limiter
	began := time.Now()
	for range 60 {
		wait, _ := l.Take(tiers.Tier{PerSecondBase: 100, PerHour: 120, PerDay: 240}, 0, began)
		require.Zero(t, wait)
	}
	for after, want := range map[time.Duration][2]float64{0: {60, 60}, 6 * time.Minute: {48, 59}, time.Hour: {0, 50}, 24 * time.Hour: {0, 0}} {
		hour, day := l.Spent(began.Add(after))
		require.InDeltaSlice(t, want[:], []float64{hour, day}, 1e-6, after)
	}
}
