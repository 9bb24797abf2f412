package didrows

import (
	"crypto/sha256"
	"errors"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// Any writes, some of which fail, with restarts between them, read back as from two plain maps.
func TestColumnsActAsMaps(t *testing.T) {
	db, err := store.Open(filepath.Join(t.TempDir(), "test.db"))
	require.NoError(t, err)
	defer db.Close()
	var (
		rng     = rand.New(rand.NewPCG(1, 0))
		dids    = []string{"did:key:a", "did:plc:short", "did:plc:" + strings.Repeat("0", 24), "did:plc:" + strings.Repeat("2", 24), "did:plc:" + strings.Repeat("z", 24), "did:web:a.test"}
		model   = [2]map[string][]byte{{}, {}}
		columns [2]Column
	)
	for i := range 20 {
		digest := sha256.Sum256([]byte{byte(i)})
		dids = append(dids, plcPrefix+base32.EncodeToString(digest[:15]))
	}
	for round := range 60 {
		if round%5 == 0 {
			columns[0], columns[1], err = Open(db)
			require.NoError(t, err)
		}
		next := [2]map[string][]byte{maps.Clone(model[0]), maps.Clone(model[1])}
		if db.Update(func(tx *store.Tx) error {
			for range 10 {
				i, did, host := rng.IntN(2), dids[rng.IntN(len(dids))], strings.Repeat("h", rng.IntN(round+1))
				value := [][]byte{nil, []byte("version 1"), Named([]byte(host), 0), Named([]byte(host), 0).Uint(rng.Uint64())}[rng.IntN(4)]
				columns[i].Set(tx, did, value)
				if next[i][did] = value; value == nil {
					delete(next[i], did)
				}
			}
			if rng.IntN(4) == 0 {
				return errors.New("the disk is full")
			}
			return nil
		}) == nil {
			model = next
		}
		require.NoError(t, db.View(func(tx *store.Tx) error {
			for i, c := range columns {
				for _, did := range dids {
					require.Equal(t, model[i][did], c.Get(tx, did))
				}
				from := dids[rng.IntN(len(dids))]
				from = from[:rng.IntN(len(from)+1)] + []string{"", "\x00", "~"}[rng.IntN(3)]
				var keys []string
				for _, list := range c.Keys(tx, from) {
					require.True(t, slices.IsSorted(slices.Collect(list)))
					keys = slices.AppendSeq(keys, list)
				}
				require.ElementsMatch(t, slices.DeleteFunc(slices.Collect(maps.Keys(model[i])), func(did string) bool { return did < from }), keys)
			}
			return nil
		}))
	}
}

func TestNamesBeyondTheBoundStayInTheirRows(t *testing.T) {
	full := &names{numbers: map[string]uint64{}}
	full.list.Store(new(make([]string, maxNames+1)))
	require.Equal(t, []byte(Named([]byte("host"), 0).Uint(7)), full.expand(full.shorten(nil, []byte("host")).Uint(7)))
}
