package ingest

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestPosesAsPDS(t *testing.T) {
	for name, c := range map[string]struct {
		tally
		want bool
	}{
		"a relay":                        {tally{500, 499, 430}, true},
		"the past of a departed account": {tally{500, 500, 1}, false},
		"a host that half have left":     {tally{500, 250, 250}, false},
	} {
		assert.Equal(t, c.want, posesAsPDS(c.tally), name)
	}
}
