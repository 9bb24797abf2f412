package setting

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestOutranks(t *testing.T) {
	written := func(at int64, value string) *Setting { return &Setting{AtUS: at, Value: []byte(value)} }
	inherited := func(at int64, value string) *Setting {
		return &Setting{AtUS: at, Value: []byte(value), Inherited: true}
	}
	for name, c := range map[string]struct{ winner, loser *Setting }{
		"the later write":                       {written(2, "1"), written(1, "2")},
		"a later deletion":                      {written(2, ""), written(1, "1")},
		"a write over what joins after it":      {written(1, "1"), inherited(2, "2")},
		"a deletion over what joins after it":   {written(1, ""), inherited(2, "1")},
		"the first to join":                     {inherited(1, "1"), inherited(2, "2")},
		"one of two writes in the same instant": {written(1, "2"), written(1, "1")},
	} {
		assert.True(t, c.winner.Outranks(c.loser), name)
		assert.False(t, c.loser.Outranks(c.winner), name)
		assert.False(t, c.winner.Outranks(c.winner), name)
	}
}
