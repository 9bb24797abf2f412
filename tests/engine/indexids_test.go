package engine_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// requireRefusedAfterMore lets the index give out many more ids, and requires that seen is none of them.
func requireRefusedAfterMore(n *node, a *simnet.Account, seen int64) {
	n.T.Helper()
	a.Publish(posts(a, 20)...)
	n.AwaitIndexed(a)
	ix, _ := n.engine.Load().Index()
	require.ErrorContains(n.T, ix.CheckCursor(seen), "start again from 0")
}

// The newest backup is from before the upgrade.
func TestRestoredVersion1BackupUsesNoIDTwice(t *testing.T) {
	net, dir := network(t), t.TempDir()
	a := withRecords(net.NewPDS(), net, things, 3)
	writeV1Index(t, dir, a, 3)
	database := filepath.Join(dir, engine.DatabaseFile)
	backup, err := os.ReadFile(database)
	require.NoError(t, err)
	n := start(t, net, in(dir), pds(a.Home()), indexing(oneApp))
	migrated := n.Stats().Index.HeadID
	a.Publish(posts(a, 3)...)
	n.AwaitIndexed(a)
	seen := n.Stats().Index.HeadID

	n.stop()
	require.NoError(t, os.WriteFile(database, backup, 0o600))
	n.open()
	requireRefusedAfterMore(n, a, seen)
	ix, _ := n.engine.Load().Index()
	require.NoError(t, ix.CheckCursor(migrated), "the ids of the backup stand")
}

// A database from before there was an index is restored, and the index is removed later.
func TestIndexThatADatabaseAdoptedIsMissedByIt(t *testing.T) {
	n, a, _ := relayOf(t)
	backup := n.Admin("GET", "/db/backup", "").Body
	n.reload(pds(a.Home()), indexing(everything))
	a.Publish(posts(a, 3)...)
	n.AwaitIndexed(a)
	seen := n.Stats().Index.HeadID

	n.stop()
	require.NoError(t, os.WriteFile(filepath.Join(n.setup.dir, engine.DatabaseFile), []byte(backup), 0o600))
	n.open()
	n.stop()
	require.NoError(t, os.RemoveAll(filepath.Join(n.setup.dir, engine.IndexDir)))
	n.open()
	requireRefusedAfterMore(n, a, seen)
}
