package engine

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/history"
)

func TestBackfillPace(t *testing.T) {
	then := api.IndexStats{Backfilled: 100, Queued: 1200}
	for name, c := range map[string]struct {
		now    api.IndexStats
		perSec float64
		left   *int64
	}{
		"fetching":               {api.IndexStats{Backfilled: 700, Queued: 600}, 10, new(int64(60))},
		"while a crawler adds":   {api.IndexStats{Backfilled: 700, Queued: 6000}, 10, new(int64(600))},
		"most need no download":  {api.IndexStats{Backfilled: 160, Queued: 600}, 1, new(int64(60))},
		"paused, or all failing": {api.IndexStats{Backfilled: 100, Queued: 1200}, 0, nil},
		"done":                   {api.IndexStats{Backfilled: 1300}, 20, new(int64(0))},
	} {
		perSec, left := backfillPace(&then, &c.now, time.Minute)
		require.Equal(t, c.perSec, perSec, name)
		require.Equal(t, c.left, left, name)
	}
}

func TestSumUp(t *testing.T) {
	require.Zero(t, sumUp(nil))
	require.Equal(t, history.Lag{Sending: 3, Median: 2, Max: 90, MaxHost: "b"},
		sumUp([]ingest.Lag{{Host: "a", Behind: 2}, {Host: "b", Behind: 90}, {Host: "c", Behind: 1}}))
}
