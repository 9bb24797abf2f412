package firehose

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
)

func TestEffects(t *testing.T) {
	const path, other = "com.example.thing/a", "com.example.thing/b"
	var none car.CID
	old, one, two := car.Sum([]byte("old")), car.Sum([]byte("one")), car.Sum([]byte("two"))
	op := func(action Action, cid, prev car.CID) Op { return Op{action, path, cid, prev} }
	sibling := Op{Create, other, one, none}
	for name, c := range map[string]struct {
		ops, want []Op
		skipped   int
	}{
		"one op":             {ops: []Op{op(Update, one, old)}, want: []Op{op(Update, one, old)}},
		"update, update":     {ops: []Op{op(Update, one, old), op(Update, two, old)}, want: []Op{op(Update, two, old)}},
		"prev from the last": {ops: []Op{op(Update, one, old), op(Update, two, one)}, want: []Op{op(Update, two, old)}},
		"delete, create":     {ops: []Op{op(Delete, none, old), op(Create, one, old)}, want: []Op{op(Update, one, old)}},
		"create, update":     {ops: []Op{op(Create, one, none), sibling, op(Update, two, none)}, want: []Op{op(Create, two, none), sibling}},
		"update, delete":     {ops: []Op{op(Update, one, old), op(Delete, none, old)}, want: []Op{op(Delete, none, old)}},
		"create, delete":     {ops: []Op{op(Create, one, none), op(Delete, none, none), sibling}, want: []Op{sibling}},
		"create with prev":   {ops: []Op{op(Create, one, old)}, want: []Op{op(Update, one, old)}},
		"legacy, no prev":    {ops: []Op{op(Update, one, none), op(Delete, none, none)}, want: []Op{op(Delete, none, none)}},
		"path of no record":  {ops: []Op{{Create, "no slash", one, none}, sibling}, want: []Op{sibling}, skipped: 1},
	} {
		f := Frame{Ops: append([]Op{}, c.ops...)}
		got, skipped := f.Effects()
		assert.Equal(t, c.want, got, name)
		assert.Equal(t, c.skipped, skipped, name)
		assert.Equal(t, c.ops, f.Ops, "%s: the frame's own ops stay", name)
	}
}
