package e2e_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// script is a Node program that prints JSON lines.
type script struct {
	t     *testing.T
	stdin io.Writer
	mu    sync.Mutex
	lines []string
}

// node runs a program of tests/realnet, which has Bluesky's packages.
func node(t *testing.T, args ...string) *script {
	dir := fixture.Path("tests", "realnet")
	binary := filepath.Join(dir, "node_modules", ".bin", "node")
	if _, err := os.Stat(binary); err != nil {
		fixture.Missing(t, "Bluesky's packages: run make realnet")
	}
	cmd := exec.Command(binary, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "TMPDIR="+t.TempDir())
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	p, err := process.Start(cmd, filepath.Join(t.TempDir(), "node.log"))
	require.NoError(t, err)
	t.Cleanup(func() {
		if p.Kill(); t.Failed() {
			t.Log(p.Log())
		}
	})
	s := &script{t: t, stdin: stdin}
	go func() {
		for scanner := bufio.NewScanner(stdout); scanner.Scan(); {
			s.mu.Lock()
			s.lines = append(s.lines, scanner.Text())
			s.mu.Unlock()
		}
	}()
	return s
}

// await returns all lines, once one contains part.
func (s *script) await(part string) (lines []string) {
	s.t.Helper()
	testclient.Eventually(s.t, "the script prints "+part, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		lines = slices.Clip(s.lines)
		return slices.ContainsFunc(lines, func(line string) bool { return strings.Contains(line, part) })
	})
	return lines
}

// TestRealPDS plays the life of eight accounts on two of Bluesky's reference
// PDSes, through an xcaddy build, to Bluesky's own clients.
func TestRealPDS(t *testing.T) {
	binary := plainBuild(t)
	story := node(t, "realnet.mjs", "--port", fmt.Sprint(process.FreePort()), "story", "--wait")
	live := testclient.Decode[struct{ PLC, PDS1, PDS2 string }](t, story.await("plc")[0])
	start := func(options ...string) *server {
		return newServer(t, binary).run(append(options, "plc "+live.PLC))
	}
	pdses := []*testclient.Client{{T: t, Base: live.PDS1}, {T: t, Base: live.PDS2}}

	relay := start("pds "+live.PDS1+" "+live.PDS2, "validation strict")
	open := start("allow_private_hosts")
	for _, pds := range pdses {
		open.Do("POST", testclient.Sync("requestCrawl"), fmt.Sprintf(`{"hostname": %q}`, strings.TrimPrefix(pds.Base, "http://"))).Is(200)
	}
	seeded := start("allow_private_hosts", "seed "+open.URL())
	fromFirehose := start("allow_private_hosts", "relay "+relay.URL(), "index {", "mode full", "}")
	ws := strings.Replace(relay.URL(), "http", "ws", 1)
	verifier := node(t, "consume.mjs", ws, live.PLC, "0")
	jetstream := node(t, "jetstream.mjs", ws+"/subscribe")
	testclient.Eventually(t, "the clients are connected", func() bool { return relay.Stats().Consumers == 3 })
	for _, s := range []*server{relay, open, seeded} {
		s.AwaitConnected(2)
	}
	upstream := []*testclient.Feed{pdses[0].Firehose("cursor=0"), pdses[1].Firehose("cursor=0")}

	_, err := io.WriteString(story.stdin, "\n")
	require.NoError(t, err)
	end := testclient.Decode[struct {
		Seq  map[string]int
		DIDs map[string]syntax.DID
	}](t, story.await(`"story":"done"`)[1])
	want := commitsByAccount(slices.Concat(upstream[0].Frames(end.Seq["pds1"]), upstream[1].Frames(end.Seq["pds2"])))
	require.Len(t, slices.Concat(slices.Collect(maps.Values(want))...), 45)

	t.Run("every commit passes once and in order", func(t *testing.T) {
		for _, s := range []*server{relay, open, seeded, fromFirehose} {
			feed := s.Firehose("cursor=0")
			testclient.Eventually(t, "the commits are out", func() bool { return maps.EqualFunc(want, commitsByAccount(feed.Frames(0)), slices.Equal) })
			for name, status := range map[string]string{"carol": "active", "frank": "active", "dave": "deleted", "grace": "takendown", "heidi": "deactivated"} {
				testclient.Eventually(t, name+" is "+status, func() bool { return s.Repo(end.DIDs[name]).Status == status })
			}
		}
	})

	// A last event shows when the clients have read everything.
	const last = "did:plc:zzzzzzzzzzzzzzzzzzzzzzzz"
	relay.Admin("PUT", "/takedowns", `{"did": %q}`, last)
	t.Run("@atproto/sync verifies them", func(t *testing.T) {
		ops := 0
		for _, f := range relay.Firehose("cursor=0").Frames(int(relay.Stats().Log.HeadSeq)) {
			require.NoError(t, f.DecodeOps())
			ops += len(firehose.Net(f.Ops)) // it leaves out an op that a later one overrules
		}
		for _, line := range verifier.await(last) {
			event := testclient.Decode[struct{ Error, RKey string }](t, line)
			if require.Empty(t, event.Error, line); event.RKey != "" {
				ops--
			}
		}
		require.Zero(t, ops)
	})

	truth := map[syntax.DID]map[string]index.Record{}
	for name, home := range map[string]int{"alice": 0, "bob": 0, "carol": 1, "erin": 1, "frank": 1} {
		truth[end.DIDs[name]] = pdses[home].ListRecords(end.DIDs[name])
		require.NotNil(t, truth[end.DIDs[name]])
	}
	t.Run("@skyware/jetstream rebuilds the records", func(t *testing.T) {
		rebuilt := applyJetstream(t, jetstream.await(last))
		for did, records := range truth {
			requireRecords(t, records, rebuilt[did])
		}
	})

	fromCrawl := start("index {", "mode full", "crawler "+live.PDS1+" "+live.PDS2, "}")
	for name, s := range map[string]*server{"the index from the firehose": fromFirehose, "the index from a crawl": fromCrawl} {
		t.Run(name, func(t *testing.T) {
			testclient.Eventually(t, "it is at rest", func() bool { ix := s.Stats().Index; return ix.Repos >= 5 && ix.Queued == 0 && ix.Lag == 0 })
			for _, did := range end.DIDs {
				got := s.ListRecords(did)
				require.Equal(t, truth[did] != nil, got != nil, did)
				requireRecords(t, truth[did], got)
			}
		})
	}
	require.Equal(t, api.Counts{"no_prev_data": 8, "blocks_missing": 0}, relay.Stats().Unproved)
}

func commitsByAccount(frames []*firehose.Frame) map[syntax.DID][]syntax.TID {
	revs := map[syntax.DID][]syntax.TID{}
	for _, f := range frames {
		if f.Kind == firehose.Commit {
			revs[f.DID] = append(revs[f.DID], f.Rev)
		}
	}
	return revs
}

func applyJetstream(t *testing.T, lines []string) map[syntax.DID]map[string]index.Record {
	repos := map[syntax.DID]map[string]index.Record{}
	for _, line := range lines {
		e := testclient.Decode[struct {
			DID    syntax.DID
			Commit struct {
				Operation, Collection, RKey, CID string
				Record                           json.RawMessage
			}
		}](t, line)
		if repos[e.DID] == nil {
			repos[e.DID] = map[string]index.Record{}
		}
		path := e.Commit.Collection + "/" + e.Commit.RKey
		if delete(repos[e.DID], path); e.Commit.Record != nil {
			repos[e.DID][path] = index.Record{CID: e.Commit.CID, Value: e.Commit.Record}
		}
	}
	return repos
}

func requireRecords(t *testing.T, want, got map[string]index.Record) {
	t.Helper()
	require.Len(t, got, len(want))
	for path, record := range want {
		require.Equal(t, record.CID, got[path].CID, path)
		require.JSONEq(t, string(record.Value), string(got[path].Value), path)
	}
}
