package index

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

// shelved returns an index that has nothing but counts: n records of collection n in each repo.
func shelved(t testing.TB, repos, collections uint32) *Index {
	db, err := kv.Open(t.TempDir(), kv.Options{Hot: hotSpaces, Retry: time.Second, Log: zap.NewNop()})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	ix := &Index{store: db, ready: make(chan struct{})}
	close(ix.ready)
	ix.current.Store(&state{LastRepo: repos})
	require.NoError(t, db.Update(func(tx *kv.Tx) error {
		for n := uint32(1); n <= collections; n++ {
			tx.Put(nameSpace.number(n), fmt.Append(nil, "com.example.c", n))
			for repo := range repos {
				tx.Put(shelf{repo + 1, n}.key(countSpace), codec.Writer{}.Int(int64(n)))
			}
		}
		return nil
	}))
	return ix
}

func TestCensusGoesOnWhereItStopped(t *testing.T) {
	ix, c := shelved(t, 9, 2), new(Census)
	ask := func() api.Census {
		out, err := c.largest(ix, 10, 7)
		require.NoError(t, err)
		return out
	}
	require.Equal(t, 0.3, ask().Counted)
	require.Equal(t, 0.7, ask().Counted)
	whole := ask()
	require.Equal(t, 1.0, whole.Counted)
	require.Equal(t, []api.CollectionCount{
		{Collection: "com.example.c2", Records: 18, Accounts: 9}, {Collection: "com.example.c1", Records: 9, Accounts: 9},
	}, whole.Collections)

	require.Equal(t, whole, ask())
	require.Nil(t, c.running, "it rests")
	c.restUntil = time.Time{}
	require.Equal(t, whole, ask(), "the last whole count stands during the next")
	require.NotNil(t, c.running)
}

// BenchmarkCensus times the most work that one request does.
func BenchmarkCensus(b *testing.B) {
	ix := shelved(b, censusChunk/5, 10)
	require.NoError(b, ix.store.Compact(b.Context(), []byte{0}, []byte{0xff}))
	for b.Loop() {
		_, err := new(Census).Largest(ix, 100)
		require.NoError(b, err)
	}
}
