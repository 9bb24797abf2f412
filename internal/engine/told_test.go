package engine

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

func TestRedundantNotices(t *testing.T) {
	active, takenDown := account.Standing{}, account.Standing{Inactive: true, Status: api.StatusTakenDown}
	deactivated := account.Standing{Inactive: true, Status: "deactivated"}
	const before, word, after = 1, 2, 3
	for name, c := range map[string]struct {
		standing, present account.Standing
		atUS              int64
		down, redundant   bool
	}{
		"the takedown":                        {takenDown, takenDown, word, true, true},
		"its lifting":                         {active, active, word, false, true},
		"a status before the takedown":        {active, takenDown, before, true, true},
		"one that a twin passed in ignorance": {active, takenDown, after, true, true},
		"the takedown standing in for one":    {takenDown, takenDown, after, true, false},
		"a takedown that has been lifted":     {takenDown, active, before, false, true},
		"one that a twin kept in ignorance":   {takenDown, active, after, false, true},
		"a status that the lifting replaced":  {deactivated, active, before, false, true},
		"an early status that still holds":    {deactivated, deactivated, before, false, false},
		"the PDS's own takedown":              {takenDown, takenDown, after, false, false},
		"a status after the lifting":          {deactivated, active, after, false, false},
	} {
		n := notice{standing: c.standing, atUS: c.atUS, down: c.down, wordUS: word}
		assert.False(t, n.redundant(c.present), "%s, before the stream has the word", name)
		n.told = true
		assert.Equal(t, c.redundant, n.redundant(c.present), name)
	}
}
