package engine_test

import (
	"archive/tar"
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// indexedApp is an index with an account of each kind.
type indexedApp struct {
	*node
	host                             *simnet.Host
	live, crawled, explicit, removed *simnet.Account
}

func newIndexedApp(t *testing.T) *indexedApp {
	net := network(t)
	host, lister := net.NewPDS(), net.NewPDS()
	x := &indexedApp{
		host: host, live: withRecords(host, net, things, 3), crawled: withRecords(lister, net, signal, 2),
		explicit: withRecords(host, net, things, 2), removed: withRecords(lister, net, signal, 1),
	}
	x.node = start(t, net, pds(host), indexing(oneApp, lister.URL()))
	x.live.Publish(x.live.Commit(simnet.Put(signal+"/a", "a")))
	x.track(x.explicit)
	x.AwaitIndexed(x.live, x.crawled, x.explicit, x.removed)
	x.Admin("DELETE", "/repos", `{"did": %q}`, x.removed.DID)
	x.awaitRest()
	return x
}

func (n *node) awaitRest() {
	n.T.Helper()
	testclient.Eventually(n.T, "the index is at rest", func() bool { ix := n.Stats().Index; return ix.Queued == 0 && ix.Lag == 0 })
}

func TestDatabaseAloneRebuildsTheIndex(t *testing.T) {
	x := newIndexedApp(t)
	dir, seen := t.TempDir(), x.Stats().Index.HeadID
	require.NoError(t, os.WriteFile(filepath.Join(dir, engine.DatabaseFile), []byte(x.Admin("GET", "/db/backup", "").Body), 0o600))
	x.stop()

	n := start(t, x.net, append(x.options, in(dir))...)
	n.AwaitIndexed(x.live, x.crawled, x.explicit)
	n.awaitRest()
	require.False(t, n.Repo(x.removed.DID).Tracked)
	n.Do("GET", fmt.Sprint("/stream?cursor=", seen), "").Is(400, "start again from 0")
	var replica testclient.Replica
	replica.CatchUp(n.Client)
	replica.Require(t, x.live, x.crawled, x.explicit)
}

func TestOlderDatabaseTakesBackLaterChoices(t *testing.T) {
	x := newIndexedApp(t)
	backup, later := x.Admin("GET", "/db/backup", "").Body, withRecords(x.host, x.net, things, 1)
	x.track(later)
	x.Admin("DELETE", "/repos", `{"did": %q}`, x.explicit.DID)
	x.AwaitIndexed(later)
	x.stop()
	require.NoError(t, os.WriteFile(filepath.Join(x.setup.dir, engine.DatabaseFile), []byte(backup), 0o600))
	x.open()
	x.AwaitIndexed(x.live, x.explicit)
	testclient.Eventually(t, "the later account is untracked", func() bool { return x.Records(later.DID) == nil })
}

func untar(t *testing.T, archive string) (dir string) {
	dir = t.TempDir()
	for files := tar.NewReader(strings.NewReader(archive)); ; {
		h, err := files.Next()
		if errors.Is(err, io.EOF) {
			return dir
		}
		require.NoError(t, err)
		data, err := io.ReadAll(files)
		require.NoError(t, err)
		if h.Typeflag == tar.TypeDir {
			require.NoError(t, os.Mkdir(filepath.Join(dir, h.Name), 0o700))
		} else {
			require.NoError(t, os.WriteFile(filepath.Join(dir, h.Name), data, 0o600))
		}
	}
}

func TestBackupWithIndexRestoresWithoutDownloads(t *testing.T) {
	x := newIndexedApp(t)
	x.Do("GET", "/admin/db/backup?with=log", "").Is(400, "with")
	var early, late witness
	early.saw(t, wholeStream(x.node, 0))
	x.host.Emit(posts(x.live, 30)...)
	dir := untar(t, x.Admin("GET", "/db/backup?with=index", "").Body)
	x.live.Publish(x.live.Post("after the backup"))
	x.AwaitIndexed(x.live)
	late.saw(t, wholeStream(x.node, 0))
	x.stop()

	var asked atomic.Int64
	for _, h := range []*simnet.Host{x.host, x.crawled.Home()} {
		h.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
			if r.URL.Query().Has("did") {
				asked.Add(1)
			}
			return false
		})
	}
	n := start(t, x.net, append(x.options, in(dir))...)
	n.AwaitIndexed(x.live, x.crawled, x.explicit)
	n.awaitRest()
	require.Zero(t, asked.Load())
	early.confirm(t, n)
	early.CatchUp(n.Client)
	early.Require(t, x.live, x.crawled, x.explicit)
	n.Do("GET", fmt.Sprint("/stream?cursor=", late.LastID), "").Is(400, "start again from 0")
}

// withSecret returns a record that no compression changes, and bytes from within it.
func withSecret(path string) (simnet.Write, []byte) {
	secret := make([]byte, 3000)
	_, _ = rand.Read(secret)
	return simnet.Write{Path: path, Record: dagcbor.Writer{}.Map(2).Text("data").Bytes(secret).Text("$type").Text(things)}, secret[1000:1032]
}

func indexFilesHold(t *testing.T, dir string, secret []byte) bool {
	files, err := filepath.Glob(filepath.Join(dir, engine.IndexDir, "*"))
	require.NoError(t, err)
	for _, name := range files {
		if data, _ := os.ReadFile(name); bytes.Contains(data, secret) { // one that has just gone holds nothing
			return true
		}
	}
	return false
}

func TestDeletedContentLeavesTheDisk(t *testing.T) {
	for name, remove := range map[string]func(*testing.T, *node){
		"by itself": func(_ *testing.T, n *node) {
			n.options = append(n.options, func(s *setup) { s.timing.Repeat = time.Second })
		},
		"by compact": func(t *testing.T, n *node) {
			var reported []string
			require.NoError(t, engine.Compact(t.Context(), n.setup.dir, func(path string, _, _ int64) { reported = append(reported, filepath.Base(path)) }))
			require.Equal(t, []string{engine.DatabaseFile, engine.IndexDir}, reported)
		},
	} {
		t.Run(name, func(t *testing.T) {
			n, a, _ := relayOf(t, indexing(everything))
			deleted, first := withSecret(things + "/deleted")
			replaced, second := withSecret(things + "/replaced")
			a.Publish(a.Commit(deleted, replaced))
			n.AwaitIndexed(a)
			n.restart()
			a.Publish(a.Commit(simnet.Delete(deleted.Path), simnet.Put(replaced.Path, "new")))
			n.AwaitIndexed(a)
			require.True(t, indexFilesHold(t, n.setup.dir, first) && indexFilesHold(t, n.setup.dir, second))

			n.stop()
			remove(t, n)
			n.open()
			testclient.Eventually(t, "both are gone", func() bool { return !indexFilesHold(t, n.setup.dir, first) && !indexFilesHold(t, n.setup.dir, second) })
			n.AwaitIndexed(a)
		})
	}
}
