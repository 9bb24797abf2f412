package fair

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAdmits(t *testing.T) {
	limits := Limits{Floor: 2, Each: 5, Total: 10}
	for name, c := range map[string]struct {
		own, total int64
		want       bool
	}{
		"below the floor of a full pool": {1, 50, true},
		"at the floor of a full pool":    {2, 10, false},
		"room for it and for all":        {4, 9, true},
		"at its own limit":               {5, 5, false},
	} {
		assert.Equal(t, c.want, limits.Admits(c.own, c.total), name)
	}
}

func TestHoldersTakeTurnsAndSpareWorkComesLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPool[rune](Limits{Each: 1, Total: 1})
		require.True(t, p.TryTake('x', 1))
		var order []rune
		for _, key := range "saaabbc" {
			go func() {
				take := p.Take
				if key == 's' {
					take = p.TakeSpare
				}
				assert.NoError(t, take(t.Context(), key, 1))
				order = append(order, key)
				p.Free(key, 1)
			}()
			synctest.Wait()
		}
		p.Free('x', 1)
		synctest.Wait()
		require.Equal(t, "abcabas", string(order))
		require.Empty(t, p.holders)
	})
}

func TestFloorHoldsInAFullPool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPool[string](Limits{Floor: 1, Each: 9, Total: 2})
		require.True(t, p.TryTake("greedy", 9))
		require.True(t, p.TryTake("quiet", 1))
		require.False(t, p.TryTake("quiet", 1))

		ctx, cancel := context.WithCancel(t.Context())
		go func() { assert.Error(t, p.Take(ctx, "greedy", 1)) }()
		go func() { assert.NoError(t, p.Take(ctx, "quiet", 1)) }()
		synctest.Wait()
		p.Free("quiet", 1)
		cancel()
		synctest.Wait()
		require.Equal(t, []int64{9, 1}, []int64{p.Held("greedy"), p.Held("quiet")})
	})
}
