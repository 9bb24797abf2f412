package e2e_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func TestALateTwinsBacklogUndoesNoAnnouncement(t *testing.T) {
	t.Parallel()
	const window = 100 * time.Millisecond
	sim, n := network(t), forgetfulNATS(t, window)
	hosts, accounts, _ := populate(sim, 1, 2)
	banished, pardoned := accounts[0], accounts[1]
	joined := simulated(sim, pds(hosts...), controlled("publish", n))
	first, late := run(t, joined), run(t, simulated(sim, pds(hosts...)))
	first.AwaitRead(hosts...)
	late.AwaitRead(hosts...)

	// The late twin's log ends with the opposite of the cluster's last word on each.
	late.Admin("PUT", "/takedowns", `{"did": %q}`, pardoned.DID)
	first.insist("PUT", "/admin/takedowns", `{"did": %q}`, pardoned.DID)
	first.insist("DELETE", "/admin/takedowns", `{"did": %q}`, pardoned.DID)
	first.insist("PUT", "/admin/takedowns", `{"did": %q}`, banished.DID)
	withJetStream(t, n.URL(), func(js jetstream.JetStream) {
		bucket, err := js.KeyValue(t.Context(), "RELAY")
		require.NoError(t, err)
		testclient.Eventually(t, "the announcements are noted", func() bool {
			names, _ := bucket.Keys(t.Context())
			for _, name := range names {
				// They are noted in order, and this is the last.
				if entry, err := bucket.Get(t.Context(), name); err == nil && strings.HasPrefix(name, "told.") &&
					strings.Contains(string(entry.Value()), string(banished.DID)) {
					return true
				}
			}
			return false
		})
	})
	first.stop()
	time.Sleep(10 * window) // NATS cannot be asked whether it has forgotten the IDs

	late.reconfigure(joined)
	late.awaitSettings([]string{fmt.Sprint("takedown ", banished.DID)})
	_, marker := hosts[0].Join(plain)
	frames := replayTo(run(t, simulated(sim, controlled("mirror", n))), marker[3])
	for a, want := range map[*simnet.Account]string{banished: "takendown", pardoned: "active"} {
		statuses := statusesOf(frames, a)
		assert.Equal(t, want, statuses[len(statuses)-1], statuses)
	}
}
