package engine_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// drainChannel acknowledges all that the channel has, and returns it.
func drainChannel(site *testclient.Client) (events []tapEvent) {
	site.T.Helper()
	s := openChannel(site)
	defer s.Conn.Close()
	testclient.Eventually(site.T, "the channel is drained", func() bool {
		for _, e := range s.poll() {
			s.ack(e)
			events = append(events, e)
		}
		return outbox(site) == 0
	})
	return events
}

func inShort(events []tapEvent) (texts []string) {
	for _, e := range events {
		texts = append(texts, e.String())
	}
	return texts
}

// tappedAccount starts an index that has one account, and a channel that nobody has read.
func tappedAccount(t *testing.T, records int) (*node, *simnet.Account, *testclient.Client) {
	net := network(t)
	a := withRecords(net.NewPDS(), net, things, records)
	n := start(t, net, pds(a.Home()), indexing(api.Filter{}), tapIndex, patientChannels)
	site := n.tapSite(mainChannel)
	addRepos(site, a)
	n.awaitState(a, "synced")
	return n, a, site
}

func TestChannelPassesNothingThatItCannotRead(t *testing.T) {
	n, _, site := tappedAccount(t, 3)
	n.stop()
	// Each kind of key has files of its own, and those of the events are written last.
	files, err := filepath.Glob(filepath.Join(n.setup.dir, engine.IndexDir, "*.sst"))
	require.NoError(t, err)
	name := files[len(files)-1]
	sound, err := os.ReadFile(name)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(name, append(bytes.Repeat([]byte{0xff}, 8), sound[8:]...), 0o600))
	n.open()
	openChannel(site)
	testclient.Eventually(t, "the read fails", func() bool { return n.logs.FilterMessageSnippet("a channel cannot be read").Len() > 0 })
	require.ErrorContains(t, n.engine.Load().Close(), "damaged")

	require.NoError(t, os.WriteFile(name, sound, 0o600))
	n.open()
	require.Equal(t, []string{unverified, "create 00000", "create 00001", "create 00002"}, inShort(drainChannel(site)))
}

// The copy is one of the files, so nothing marks it as restored. It outgrows the channel's position before anybody connects.
func TestChannelStartsOverWithAnOlderIndex(t *testing.T) {
	n, a, site := tappedAccount(t, 1)
	n.stop()
	live, saved := filepath.Join(n.setup.dir, engine.IndexDir), t.TempDir()
	require.NoError(t, os.CopyFS(saved, os.DirFS(live)))
	n.open()
	for i := range 3 {
		a.Publish(a.Commit(simnet.Put(things+"/00000", fmt.Sprint("version ", i))))
		n.AwaitIndexed(a)
	}
	drainChannel(site)
	n.stop()

	require.NoError(t, os.RemoveAll(live))
	require.NoError(t, os.CopyFS(live, os.DirFS(saved)))
	require.NoError(t, os.RemoveAll(filepath.Join(n.setup.dir, "log")))
	want := []string{unverified}
	for i := range 9 {
		a.Publish(a.Commit(simnet.Put(fmt.Sprint(things, "/later", i), "new")))
		want = append(want, fmt.Sprint("create later", i))
	}
	n.open()
	n.AwaitIndexed(a)
	require.Subset(t, inShort(drainChannel(site)), want)
}

func TestChannelResumesFromARestoredBackup(t *testing.T) {
	n, a, site := tappedAccount(t, 2)
	s := openChannel(site)
	s.takes(unverified, "create 00000")
	dir := untar(t, n.Admin("GET", "/db/backup?with=index", "").Body)
	s.takes("create 00001")
	a.Publish(a.Commit(simnet.Put(things+"/seen", "after the backup")))
	s.takes("create seen")
	n.stop()
	a.Publish(a.Commit(simnet.Delete(things+"/seen"), simnet.Put(things+"/unseen", "during the outage")))

	n = start(t, n.net, append(n.options, in(dir))...)
	n.AwaitIndexed(a)
	require.Subset(t, inShort(drainChannel(n.tapSite(mainChannel))), []string{"create 00001", "create unseen"})
}

// After a restart a lane is filled from the stream, and the missed create lies just where it is full.
func TestRecordMissedAtTheEndOfALaneIsACreate(t *testing.T) {
	const laneEntries = 4096
	n, a, site := tappedAccount(t, laneEntries+2)
	s := openChannel(site)
	s.takes(unverified)
	s.Await(laneEntries)
	other := withRecords(a.Home(), n.net, things, 1)
	addRepos(site, other)
	for e := (tapEvent{}); e.Record.DID != string(other.DID); {
		if e = s.next(); e.did() == string(other.DID) {
			s.ack(e)
		}
	}
	testclient.Eventually(t, "only one account waits", func() bool { return n.consumer("channel").WaitingAccounts == 1 })
	n.restart()

	missed := fmt.Sprintf("%05d", laneEntries)
	a.Publish(a.Commit(simnet.Put(things+"/"+missed, "changed")))
	n.AwaitIndexed(a)
	require.Contains(t, inShort(drainChannel(site)), "create "+missed)
}

// Another name is the way to have everything sent again.
func TestReloadEndsTheSocketsOfAChannelThatIsGone(t *testing.T) {
	n, a, site := tappedAccount(t, 1)
	original, s := n.options, openChannel(site)
	s.takes(unverified)
	n.reload(original...)
	s.takes("create 00000")
	awaitDrained(site)

	n.reload(pds(a.Home()), indexing(api.Filter{}), func(s *setup) { s.Index.Channels = []string{"renamed"} })
	s.awaitDropped()
	a.Publish(a.Commit(simnet.Put(things+"/meanwhile", "new")))
	n.reload(original...)
	openChannel(site).takes("create meanwhile")
}
