package resolver

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestNextRate(t *testing.T) {
	for name, c := range map[string]struct {
		current float64
		refused bool
		want    float64
	}{
		"a refusal lowers it":    {200, true, 170},
		"but not to a halt":      {11, true, 10},
		"it recovers slowly":     {170, false, 173},
		"up to what is provided": {299, false, 300},
	} {
		assert.InDelta(t, c.want, nextRate(c.current, 300, c.refused), 0.001, name)
	}
}

func TestRateSettlesNearAnUnpublishedLimit(t *testing.T) {
	const limit, periods = 200.0, 600
	current, served, refusals := 300.0, 0.0, 0
	for range periods {
		if served += min(current, limit); current > limit {
			refusals++
		}
		current = nextRate(current, 300, current > limit)
	}
	assert.Greater(t, served/periods, 0.9*limit)
	assert.Less(t, refusals, periods/8)
}
