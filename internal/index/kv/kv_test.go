package kv

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/stretchr/testify/require"
	"go.uber.org/zap"
)

type model map[string]string

func openIn(t *testing.T, fs vfs.FS) *DB {
	t.Helper()
	db, err := open(fs, "store", Options{Hot: []byte("a"), Retry: time.Millisecond, Log: zap.NewNop()})
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func contents(t *testing.T, db *DB) model {
	t.Helper()
	got := model{}
	require.NoError(t, db.View(func(tx *Tx) error {
		for key, value := range tx.Scan(nil, nil) {
			got[string(key)] = string(value)
		}
		return nil
	}))
	return got
}

func put(db *DB, key, value string) error {
	return db.Update(func(tx *Tx) error { tx.Put([]byte(key), []byte(value)); return nil })
}

// requireReads compares each kind of read, around one key, with the model.
func requireReads(t *testing.T, tx *Tx, want model, key string) {
	t.Helper()
	value, exists := want[key]
	got := tx.Get([]byte(key))
	require.Equal(t, exists, got != nil)
	require.Equal(t, value, string(got))
	var wantKeys, back, forth []string
	for _, k := range slices.Sorted(maps.Keys(want)) {
		if k[0] == key[0] {
			wantKeys = append(wantKeys, k)
		}
	}
	for k := range tx.ScanBack([]byte(key[:1]), []byte(key)) {
		back = slices.Insert(back, 0, string(k))
	}
	for k := range tx.Scan([]byte(key[:1]), []byte(key)) {
		forth = append(forth, string(k))
	}
	require.Equal(t, wantKeys, append(back, forth...))
}

// After a power cut the store holds what some write left, and none from before the last Sync.
func TestStoreFollowsItsModelThroughCrashes(t *testing.T) {
	for seed := range uint64(4) {
		rng, fs := rand.New(rand.NewPCG(seed, 0)), vfs.NewCrashableMem()
		db, possible := openIn(t, fs), []model{{}}
		anyKey := func() string { return fmt.Sprint([]string{"a", "r", "\xff"}[rng.IntN(3)], rng.IntN(20)) }
		for range 300 {
			now := possible[len(possible)-1]
			switch n := rng.IntN(100); {
			case n < 70:
				next, refusal := maps.Clone(now), []error{nil, nil, nil, errors.New("refused")}[rng.IntN(4)]
				require.Equal(t, refusal, db.Update(func(tx *Tx) error {
					for range 1 + rng.IntN(5) {
						if key := anyKey(); rng.IntN(3) == 0 {
							tx.Delete([]byte(key))
							delete(next, key)
						} else {
							next[key] = strings.Repeat(anyKey(), rng.IntN(3)*rng.IntN(2000))
							tx.Put([]byte(key), []byte(next[key]))
						}
					}
					requireReads(t, tx, next, anyKey())
					return refusal
				}))
				if refusal == nil {
					possible = append(possible, next)
				}
			case n < 82:
				require.NoError(t, db.View(func(tx *Tx) error { requireReads(t, tx, now, anyKey()); return nil }))
			case n < 92:
				require.NoError(t, db.Sync())
				possible = []model{now}
			case n < 95:
				require.NoError(t, db.Compact(t.Context(), []byte("a"), []byte("s")))
			default:
				fs = fs.CrashClone(vfs.CrashCloneCfg{})
				require.NoError(t, db.Close())
				db = openIn(t, fs)
				got := contents(t, db)
				require.True(t, slices.ContainsFunc(possible, func(m model) bool { return maps.Equal(m, got) }), "seed %d", seed)
				possible = []model{got}
			}
		}
	}
}

// failing returns a file system on which the given operations fail while the flag is set.
func failing(fs vfs.FS, kinds ...errorfs.OpKind) (vfs.FS, *atomic.Bool) {
	on := new(atomic.Bool)
	return errorfs.Wrap(fs, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if on.Load() && slices.Contains(kinds, op.Kind) {
			return syscall.ENOSPC
		}
		return nil
	})), on
}

func TestFullDiskStopsWritesUntilThereIsRoom(t *testing.T) {
	for name, write := range map[string]func(*DB) error{
		"the journal":  func(db *DB) error { return errors.Join(put(db, "b", "2"), db.Sync()) },
		"a compaction": func(db *DB) error { return db.Compact(t.Context(), []byte("a"), []byte("z")) },
	} {
		t.Run(name, func(t *testing.T) {
			files := vfs.NewMem()
			fs, full := failing(files, errorfs.OpFileWrite, errorfs.OpCreate)
			db := openIn(t, fs)
			require.NoError(t, errors.Join(put(db, "a", "1"), db.Sync()))
			full.Store(true)
			require.ErrorIs(t, write(db), syscall.ENOSPC)
			require.ErrorIs(t, put(db, "refused", ""), syscall.ENOSPC)
			require.Equal(t, "1", contents(t, db)["a"])

			full.Store(false)
			require.Eventually(t, func() bool { return put(db, "c", "3") == nil && db.Sync() == nil }, time.Minute, time.Millisecond)
			full.Store(true)
			require.ErrorIs(t, db.Close(), syscall.ENOSPC)
			got := contents(t, openIn(t, files))
			delete(got, "b")
			require.Equal(t, model{"a": "1", "c": "3"}, got)
		})
	}
}

func TestFailedSyncHaltsTheStoreAndNotTheProcess(t *testing.T) {
	files := vfs.NewMem()
	fs, broken := failing(files, errorfs.OpFileSync, errorfs.OpFileSyncData)
	db := openIn(t, fs)
	require.NoError(t, errors.Join(put(db, "a", "1"), db.Sync(), put(db, "b", "2")))
	broken.Store(true)
	require.ErrorContains(t, db.Sync(), "stopped until the next start")
	broken.Store(false)
	require.Error(t, put(db, "c", "3"))
	require.Error(t, db.Close())
	require.ErrorIs(t, db.View(func(*Tx) error { return nil }), ErrClosed)
	require.Equal(t, "1", contents(t, openIn(t, files))["a"])
}

func TestDamageIsReported(t *testing.T) {
	fs := vfs.NewMem()
	db := openIn(t, fs)
	require.NoError(t, errors.Join(put(db, "r", strings.Repeat("record ", 1000)), db.Close()))
	names, err := fs.List("store")
	require.NoError(t, err)
	table := names[slices.IndexFunc(names, func(name string) bool { return strings.HasSuffix(name, ".sst") })]
	file, err := fs.OpenReadWrite("store/"+table, vfs.WriteCategoryUnspecified)
	require.NoError(t, err)
	_, err = file.WriteAt([]byte("damage"), 8)
	require.NoError(t, errors.Join(err, file.Close()))

	db = openIn(t, fs)
	require.Error(t, db.View(func(tx *Tx) error { tx.Get([]byte("r")); return nil }))
	require.ErrorContains(t, db.Err(), table+" is damaged")
}
