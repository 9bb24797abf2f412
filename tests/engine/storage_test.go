package engine_test

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func in(dir string) option { return func(s *setup) { s.dir = dir } }

func rareCheckpoints(s *setup) { s.timing.Checkpoint = time.Hour }

func TestStateIsRebuiltFromTheLog(t *testing.T) {
	n, a, out := relayOf(t, rareCheckpoints)
	host := a.Home()
	b, joined := host.Join(plain)
	out.also(joined...)
	out.passes(host, append(posts(a, 5), b.SetStatus("deactivated"))...)

	image := n.crash()
	host.Refuse("", 503)
	recovered := start(t, n.net, pds(host), in(image))
	require.Equal(t, a.Sync().Sync.Rev, recovered.Repo(a.DID).Rev)
	require.Equal(t, "deactivated", recovered.Repo(b.DID).Status)
	require.Equal(t, host.Seq(), *recovered.Source(host).Cursor)
	require.Equal(t, int64(1), recovered.Source(host).Stats.Accounts)
}

func TestCrashDoesNotBringBackAReplacedKey(t *testing.T) {
	n, a, out := relayOf(t, rareCheckpoints)
	n.Admin("GET", "/db/backup", "") // saves the first key
	old := a.RotateKey()
	out.passes(a.Home(), a.Post("new key"))

	recovered := start(t, n.net, pds(a.Home()), in(n.crash()))
	a.Publish(a.Forge(old, ""))
	recovered.AwaitRejected("bad_signature", 1)
}

// crash stops the node, and returns a copy of what a kill would have left instead.
// A kill is instant and a copy is not. So the database, which changes in place, is
// copied in a transaction, and the rest again if a file has come or gone meanwhile.
func (n *node) crash() (dir string) {
	files := func() []string {
		names, err := filepath.Glob(filepath.Join(n.setup.dir, "*", "*"))
		require.NoError(n.T, err)
		return names
	}
	var database bytes.Buffer
	testclient.Eventually(n.T, "the files are copied whole", func() bool {
		dir = n.T.TempDir()
		database.Reset()
		before := files()
		require.NoError(n.T, n.engine.Load().DB.Backup(&database))
		return os.CopyFS(dir, os.DirFS(n.setup.dir)) == nil && slices.Equal(before, files())
	})
	require.NoError(n.T, os.WriteFile(filepath.Join(dir, engine.DatabaseFile), database.Bytes(), 0o600))
	n.stop()
	return dir
}

func TestRestoreNeverReusesASeq(t *testing.T) {
	for name, keepLog := range map[string]bool{"on a new machine": false, "beside the old log": true} {
		t.Run(name, func(t *testing.T) {
			n, a, out := relayOf(t)
			n.Admin("PUT", "/pds/tiers", `{"host": "kept.test", "tier": "trusted"}`)
			backup := n.Admin("GET", "/db/backup", "").Body
			later := posts(a, 30)
			out.passes(a.Home(), later...)
			n.stop()

			seen := int64(len(out.want))
			for range 2 { // the same backup may be restored twice
				if !keepLog {
					require.NoError(t, os.RemoveAll(filepath.Join(n.setup.dir, "log")))
				}
				require.NoError(t, os.WriteFile(filepath.Join(n.setup.dir, engine.DatabaseFile), []byte(backup), 0o600))
				n.open()
				n.Admin("GET", "/pds/tiers", "").Is(200, "kept.test")
				later = append(later, a.Post("after the restore"))
				a.Publish(later[len(later)-1])

				feed := n.Firehose("cursor=0")
				if keepLog {
					feed.Expect(out.want[:4], later)
				} else {
					feed.Expect(later) // read again from the backup's cursor
					require.Greater(t, feed.Frames(1)[0].Seq, seen)
				}
				seen = n.Stats().Log.HeadSeq
				n.stop()
			}
		})
	}
}

func TestFailedReloadChangesNothing(t *testing.T) {
	n, a, out := relayOf(t)
	other := n.net.NewPDS()
	n.options = []option{pds(other)}
	failed := n.build()
	require.NoError(t, n.engine.Load().Attach(&failed.Options))
	n.engine.Load().Detach(&failed.Options)
	out.passes(a.Home(), a.Post("unharmed"))
	require.Empty(t, other.Dials())
	require.Len(t, a.Home().Dials(), 1)
}
