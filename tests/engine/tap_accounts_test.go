package engine_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/tap"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func (n *node) removeRepo(site *testclient.Client, a *simnet.Account) {
	site.Do("POST", "/repos/remove", fmt.Sprintf(`{"dids": [%q]}`, a.DID)).Is(200)
	testclient.Eventually(n.T, "its records are gone", func() bool { return n.Stats().Index.Records == 0 })
	n.awaitRest()
}

func TestIdentityComesFirstAlsoIfItsEventIsReplaced(t *testing.T) {
	for name, restart := range map[string]bool{"across a disconnection": false, "across a restart": true} {
		t.Run(name, func(t *testing.T) {
			n, a, _ := relayOf(t, indexing(everything), patientChannels)
			a.Publish(a.Commit(simnet.Put(things+"/first", "new")))
			n.AwaitIndexed(a)
			n.awaitRest()
			site := n.tapSite(mainChannel)
			s := openChannel(site)
			require.Equal(t, unverified, s.next().String())

			a.Publish(a.Identity(), a.SetStatus(""))
			awaitIndexCaughtUp(n, a.Home())
			if restart {
				n.restart()
			}
			_ = s.Conn.Close()
			require.Equal(t, unverified, openChannel(site).next().String())
		})
	}
}

func TestRemovedAccountIsGreetedOnlyOnceItIsAddedAgain(t *testing.T) {
	n, a, site := tappedAccount(t, 1)
	late := n.tapSite(tap.Site{Channel: "late"})
	drainChannel(site)
	n.removeRepo(site, a)
	require.Empty(t, drainChannel(site))
	require.Empty(t, drainChannel(late), "a new channel hears nothing of it")

	addRepos(site, a)
	n.awaitState(a, "synced")
	for _, c := range []*testclient.Client{site, late} {
		require.Equal(t, []string{unverified, "create 00000"}, inShort(drainChannel(c)))
	}
}

// Removing and adding is how Tap's users ask for a resync.
func TestRemovingAndAddingDeletesNoRecordThatExists(t *testing.T) {
	n, a, site := tappedAccount(t, 2)
	behind := n.tapSite(tap.Site{Channel: "behind"})
	drainChannel(site)
	drainChannel(behind)
	n.removeRepo(site, a)
	a.Commit(simnet.Delete(things + "/00001"))
	download := delay(a.Home(), "getRepo", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	addRepos(site, a)
	require.NotContains(t, inShort(drainChannel(site)), "delete 00000")

	close(download.released)
	n.awaitState(a, "synced")
	require.Contains(t, inShort(drainChannel(site)), "create 00000")
	require.ElementsMatch(t, []string{unverified, "delete 00001", "create 00000"}, inShort(drainChannel(behind)))
}

// The relay has had no event of the account.
func TestRecordsWithheldByATakedownComeWhenItEnds(t *testing.T) {
	n, a, site := tappedAccount(t, 1)
	n.Admin("PUT", "/takedowns", `{"did": %q}`, a.DID).Is(200)
	n.awaitState(a, "inactive")
	require.NotContains(t, inShort(drainChannel(site)), "create 00000")
	n.restart()
	n.Admin("DELETE", "/takedowns", `{"did": %q}`, a.DID).Is(200)
	n.awaitState(a, "synced")
	require.Equal(t, []string{unverified, "create 00000"}, inShort(drainChannel(site)))
}
