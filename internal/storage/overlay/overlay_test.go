package overlay

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"runtime"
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

func crowded(t *testing.T, n int) (b *Bucket, keys []string) {
	db, err := store.Open(filepath.Join(t.TempDir(), "test.db"))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	b = New(db, "things")
	for _, i := range rand.New(rand.NewPCG(2, 2)).Perm(n) {
		keys = append(keys, fmt.Sprintf("k%06d", i))
	}
	return b, keys
}

func TestKeysAreSortedInAsTheyArrive(t *testing.T) {
	b, keys := crowded(t, 5000)
	for n := 0; n < len(keys); {
		for _, key := range keys[n : n+250] {
			b.Set(key, []byte{1})
		}
		n += 250
		got, err := b.Keys("k", "", len(keys))
		require.NoError(t, err)
		require.Equal(t, slices.Sorted(slices.Values(keys[:n])), got)
	}
}

func TestListingThatSortsKeepsNoWriterWaiting(t *testing.T) {
	b, keys := crowded(t, 5000)
	for _, key := range keys {
		b.Set(key, []byte{1})
	}
	sorting := b.dirty
	sorting.sortMu.Lock()
	listed := make(chan []string)
	go func() {
		got, _ := b.Keys("k", "", 1)
		listed <- got
	}()
	for _, key := range keys {
		b.Set(key, []byte{2})
		runtime.Gosched()
	}
	b.Freeze()
	sorting.sortMu.Unlock()
	require.Equal(t, []string{"k000000"}, <-listed)
}
