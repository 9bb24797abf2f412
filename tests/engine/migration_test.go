package engine_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const v1Rev = "3kaaaaaaaaa22"

// writeV1Index writes a version 1 index of one explicit account that withRecords
// made. The first two ids are deletes that later events replace, and the last is one that stands.
func writeV1Index(t *testing.T, dir string, a *simnet.Account, records int) {
	db, err := store.Open(filepath.Join(dir, engine.DatabaseFile))
	require.NoError(t, err)
	defer db.Close()
	did, id := string(a.DID), int64(0)
	require.NoError(t, db.Update(func(tx *store.Tx) error {
		emit := func(kind uint64, path string) int64 {
			id++
			tx.Put("index_events", codec.Key(uint64(id)), codec.Writer{}.Uint(kind).Text(did).Text(path).Flags(true).Text(v1Rev))
			return id
		}
		emit(1, things+"/00000")
		emit(1, things+"/gone")
		for i := range records {
			w := simnet.Put(fmt.Sprintf("%s/%05d", things, i), fmt.Sprint("record ", i))
			cid := car.Sum(w.Record)
			tx.Put("index_records", []byte(did+"\x00"+w.Path), append(codec.Writer{}.Int(emit(0, w.Path)).Flags(false).Text(v1Rev).Bytes(cid[:]), w.Record...))
		}
		emit(1, things+"/gone")
		const audit, never = 2, 1 << 50
		tx.Put("index_repos", []byte(did), codec.Writer{}.Flags(true, true).Text("").Text(v1Rev).Bytes(nil).Text(v1Rev).
			Int(int64(records)).Int(0).Int(0).Int(0).Int(0).Int(1).Uint(audit).Int(never).Int(0).Int(0).Text("").Text("").Text(""))
		tx.Put("index_state", []byte("state"), fmt.Appendf(nil, `{"last_id": %d, "repos": 1, "records": %d}`, id, records))
		return nil
	}))
}

func TestMigrationResumesAndNeedsNoNetwork(t *testing.T) {
	const records = 30_000
	net, dir := network(t), t.TempDir()
	a := withRecords(net.NewPDS(), net, things, records)
	writeV1Index(t, dir, a, records)
	original, err := os.ReadFile(filepath.Join(dir, engine.DatabaseFile))
	require.NoError(t, err)

	n := start(t, net, in(dir), indexing(oneApp))
	requireMigrated := func() {
		t.Helper()
		var w witness
		testclient.Eventually(t, "it is migrated", func() bool { return !n.engine.Load().Stats().Index.Migrating })
		w.saw(t, wholeStream(n, 0))
		w.Require(t, a)
		require.Len(t, w.named, records+1)
		require.Contains(t, w.named[3], `"rkey":"00000","action":"create"`)
		require.Contains(t, w.named[records+3], `"rkey":"gone","action":"delete"`)
		require.Equal(t, int64(records), n.Repo(a.DID).Index.Records)
		require.Equal(t, "synced", n.Repo(a.DID).Index.State)
		require.Zero(t, net.Lookups.Load())
	}
	for done := int64(0); n.engine.Load().Stats().Index.Migrating; {
		testclient.Eventually(t, "it goes on", func() bool { ix := n.engine.Load().Stats().Index; return ix.Records > done+records/4 || !ix.Migrating })
		done = n.Stats().Index.Records
		n.restart()
		require.GreaterOrEqual(t, n.Stats().Index.Records, done)
	}
	requireMigrated()
	require.NotZero(t, n.logs.FilterMessage("migrating the index").Len())

	// A version 1 backup replaces the index beside which it is restored.
	n.Admin("DELETE", "/repos", `{"did": %q}`, a.DID)
	n.stop()
	require.NoError(t, os.WriteFile(filepath.Join(dir, engine.DatabaseFile), original, 0o600))
	n.open()
	requireMigrated()

	testclient.Eventually(t, "the old buckets are dropped", func() (dropped bool) {
		require.NoError(t, n.engine.Load().DB.View(func(tx *store.Tx) error { dropped = !tx.Has("index_events"); return nil }))
		return dropped
	})
	n.stop()
	require.NoError(t, os.RemoveAll(filepath.Join(dir, engine.IndexDir)))
	require.NoError(t, engine.Compact(t.Context(), dir, func(_ string, before, after int64) { require.Less(t, after, before/10) }))
	n.open()
	require.True(t, n.Repo(a.DID).Tracked, "the explicit account is in the database")
}
