package overlay

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/store"
)

func TestBehavesLikeAMapAcrossCheckpoints(t *testing.T) {
	db, err := store.Open(filepath.Join(t.TempDir(), "test.db"))
	require.NoError(t, err)
	defer db.Close()
	b, model, rng := New(db, "things"), map[string]string{}, rand.New(rand.NewPCG(1, 1))
	randomKey := func() string { return fmt.Sprintf("%c%02d", 'a'+rng.IntN(2), rng.IntN(30)) }
	frozen := false
	for i := range 3000 {
		switch key, n := randomKey(), rng.IntN(40); {
		case n == 0 && frozen:
			saved := rng.IntN(2) == 0
			if saved {
				require.NoError(t, db.Update(func(tx *store.Tx) error { b.Save(tx); return nil }))
			}
			b.Thaw(saved)
			frozen = false
		case n == 0:
			b.Freeze()
			frozen = true
		case n < 15:
			b.Set(key, nil)
			delete(model, key)
		default:
			model[key] = fmt.Sprint(i)
			b.Set(key, []byte(model[key]))
		}
		key, got, limit := randomKey(), "", 1+rng.IntN(8)
		require.NoError(t, b.Read(key, func(value []byte) error { got = string(value); return nil }))
		require.Equal(t, model[key], got)

		want := slices.DeleteFunc(slices.Sorted(maps.Keys(model)), func(k string) bool { return k <= key || k[0] != key[0] })
		keys, err := b.Keys(key[:1], key, limit)
		require.NoError(t, err)
		require.True(t, slices.Equal(want[:min(limit, len(want))], keys), "want %v, got %v", want, keys)
	}
}
