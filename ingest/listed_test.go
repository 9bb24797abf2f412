package ingest

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

func TestStartOf(t *testing.T) {
	for name, c := range map[string]struct {
		seq, want *int64
		passed    bool
	}{
		"the listed seq":       {seq: new(int64(7)), want: new(int64(7))},
		"the largest seq":      {seq: new(int64(math.MaxInt64)), want: new(int64(math.MaxInt64))},
		"no seq":               {},
		"indigo's seq of none": {seq: new(int64(-1))},
		"after a pass":         {seq: new(int64(7)), passed: true, want: new(int64(0))},
		"after a pass, no seq": {passed: true, want: new(int64(0))},
	} {
		require.Equal(t, c.want, startOf(api.Host{Seq: c.seq}, c.passed), name)
	}
}

func TestPassedUnrecorded(t *testing.T) {
	require.True(t, passedUnrecorded("", time.Minute))
	require.False(t, passedUnrecorded("1000", time.Minute))
	require.True(t, passedUnrecorded("1000", 48*time.Hour))
}
