package engine_test

import (
	"encoding/json"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

var newDataDir = flag.String("write-datadir", "", "write testdata/datadir/NAME with this version, for a new stored format")

// answers is what a server said before it left a data directory behind.
type answers struct {
	Routes  map[string]json.RawMessage `json:"routes"`
	Streams map[string][][]byte        `json:"streams"`
}

func TestReleasedDataDirectoriesOpenWhole(t *testing.T) {
	net := network(t)
	if *newDataDir != "" {
		writeDataDir(t, net, fixture.Path("testdata", "datadir", *newDataDir))
	}
	released, err := filepath.Glob(fixture.Path("testdata", "datadir", "*"))
	require.NoError(t, err)
	require.NotEmpty(t, released)
	for _, source := range released {
		dir := t.TempDir()
		require.NoError(t, os.CopyFS(dir, os.DirFS(source)))
		n := start(t, net, in(dir), indexing(oneApp), backlinks, defaultTier("1000/0/0/0/4"))
		want := fixture.JSON[answers](t, filepath.Join(source, "answers.json"))
		for path, body := range want.Routes {
			require.JSONEq(t, string(body), n.With("Accept", "application/json").Do("GET", path, "").Body, path)
		}
		for path, messages := range want.Streams {
			require.NotEmpty(t, messages)
			require.Equal(t, messages, n.Listen(path).Await(len(messages)), path)
		}
		live := n.Firehose("")
		n.Admin("PUT", "/takedowns", `{"did": "did:web:later.test"}`)
		require.Equal(t, int64(len(want.Streams[firehose.Path+"?cursor=0"])), live.Frames(1)[0].Seq-1-withheldInDataDir, "the sequence goes on")
	}
}

// withheldInDataDir is how many of the directory's events its takedown hides.
const withheldInDataDir = 3

// writeDataDir leaves a directory as a kill would: with a checkpoint, and a log
// that goes beyond it. Ingestion is paused, so opening it dials nothing.
func writeDataDir(t *testing.T, net *simnet.Network, target string) {
	host, lister := net.NewPDS(), net.NewRelay()
	n := start(t, net, indexing(oneApp), backlinks, defaultTier("1000/0/0/0/4"), rareCheckpoints)
	var accounts []*simnet.Account
	for _, style := range []simnet.Style{{}, {P256: true}, {}, {}} {
		a, _ := host.Join(style)
		accounts = append(accounts, a)
	}
	user, other, away, removed := accounts[0], accounts[1], accounts[2], accounts[3]
	n.requestCrawl(host.Name()).Is(200)
	n.AwaitRead(host)
	host.Join(plain) // over the limit
	n.AwaitRejected("account_limit", 3)
	n.Admin("PATCH", "/filter", `{"collections": ["my.app.*"], "excludes": ["did:web:spam.test"]}`)
	n.Admin("POST", "/crawler/sources", `{"url": %q}`, lister.URL())
	n.Admin("PUT", "/pds/tiers", `{"host": "partner.test", "tier": "trusted"}`)
	n.Admin("PUT", "/pds/banned", `{"host": "*.spam.test"}`)
	for _, a := range accounts[:3] {
		a.Publish(a.Commit(simnet.Put(signal+"/a", "one"), simnet.Put(signal+"/b", "two"), simnet.Refer(signal+"/c", hitPost, "")))
		n.AwaitIndexed(a)
	}
	n.Admin("PATCH", "/ingestion", `{"backfill": false, "crawler": false}`)
	n.track(net.NewAccount(host, plain)) // stays queued
	n.Admin("PUT", "/takedowns", `{"did": %q}`, removed.DID)
	n.Admin("GET", "/db/backup", "")

	user.Publish(user.Commit(simnet.Put(signal+"/a", "changed"), simnet.Delete(signal+"/b")), other.Identity(), away.SetStatus("deactivated"))
	n.AwaitRead(host)
	n.AwaitIndexed(user, other, away)
	time.Sleep(time.Second) // the throttled account takes the place that has come free
	n.Admin("PATCH", "/ingestion", `{"firehose": false}`)
	streams := map[string]*testclient.Feed{}
	for _, path := range []string{firehose.Path + "?cursor=0", "/subscribe?cursor=1", "/stream?cursor=0"} {
		streams[path] = n.Listen(path)
	}
	time.Sleep(time.Second)

	got := answers{Routes: map[string]json.RawMessage{}, Streams: map[string][][]byte{}}
	for path, feed := range streams {
		got.Streams[path] = feed.Messages()
	}
	paths := []string{
		"/admin/pds/tiers", "/admin/pds/banned", "/admin/takedowns", "/admin/filter", "/admin/ingestion", "/admin/crawler/sources",
		testclient.Sync("listHosts"), testclient.Sync("listRepos"), testclient.Sync("listReposByCollection?collection=" + signal),
		testclient.Links("getBacklinks", hitPost, signal+":subject.uri"),
	}
	for _, a := range accounts {
		paths = append(paths, "/admin/repos/"+string(a.DID), "/xrpc/com.atproto.repo.listRecords?collection="+signal+"&repo="+string(a.DID))
	}
	for _, path := range append(paths, "/admin/repos?limit=1000") {
		got.Routes[path] = json.RawMessage(n.With("Accept", "application/json").Do("GET", path, "").Body)
	}
	got.Routes["/admin/repos?limit=1000"] = regexp.MustCompile(`"last_rejection":\{[^}]*\}`).ReplaceAll(got.Routes["/admin/repos?limit=1000"], []byte(`"last_rejection":null`)) // kept in memory only
	text, err := json.MarshalIndent(got, "", "\t")
	require.NoError(t, err)

	require.NoError(t, os.CopyFS(target, os.DirFS(n.crash())))
	_, _, err = store.Compact(filepath.Join(target, engine.DatabaseFile))
	require.NoError(t, errors.Join(err, os.WriteFile(filepath.Join(target, "answers.json"), text, 0o600)))
}
