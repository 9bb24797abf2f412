package histogram

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestQuantile(t *testing.T) {
	require.True(t, slices.IsSorted(Bounds[:]))
	for name, c := range map[string]struct {
		times []time.Duration
		q     float64
		want  time.Duration
	}{
		"nothing":                   {nil, 0.5, 0},
		"a bound is in its bucket":  {[]time.Duration{10 * ms}, 1, 10 * ms},
		"the middle of a bucket":    {[]time.Duration{31 * ms, 49 * ms}, 0.5, 40 * ms},
		"one outlier in four":       {[]time.Duration{ms, ms, ms, time.Minute}, 0.75, 2 * ms},
		"the outlier":               {[]time.Duration{ms, ms, ms, time.Minute}, 1, time.Minute},
		"a negative time":           {[]time.Duration{-time.Hour}, 1, 2 * ms},
		"beyond the bounds, capped": {[]time.Duration{math.MaxInt64}, 0.5, 24 * time.Hour},
	} {
		var h Histogram
		for _, d := range c.times {
			h.Observe(d)
		}
		counts, sum := h.Read()
		require.Equal(t, c.want, counts.Quantile(c.q), name)
		require.EqualValues(t, len(c.times), counts.Total(), name)
		require.Equal(t, counts, counts.Plus(counts).Since(counts), name)
		require.True(t, sum >= 0 && sum <= 48*3600, name)
	}
}

func TestObserveAllocatesNothing(t *testing.T) {
	var h Histogram
	require.Zero(t, testing.AllocsPerRun(100, func() { h.Observe(20 * ms) }))
}

func BenchmarkObserve(b *testing.B) {
	var h Histogram
	for i := 0; b.Loop(); i++ {
		h.Observe(time.Duration(i%40) * ms)
	}
}
