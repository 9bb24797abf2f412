package engine_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream/channel"
)

// So many accounts fail, and so slowly, that one is always due for another try.
func TestWebhookRetriesLeaveRoomForOtherAccounts(t *testing.T) {
	const failing = 100
	net := network(t)
	host := net.NewPDS()
	fine := withRecords(host, net, things, 1)
	var tried sync.Map
	var accounts, delivered atomic.Int64
	endpoint := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var e tapEvent
		if json.NewDecoder(r.Body).Decode(&e) == nil && e.did() == string(fine.DID) {
			delivered.Add(1)
			return
		}
		if _, again := tried.LoadOrStore(e.did(), true); !again {
			accounts.Add(1)
		}
		time.Sleep(200 * time.Millisecond)
		w.WriteHeader(http.StatusInternalServerError)
	}))
	t.Cleanup(endpoint.Close)
	hook, err := channel.NewWebhook(endpoint.URL, "")
	require.NoError(t, err)
	n := start(t, net, pds(host), indexing(api.Filter{}))
	for range failing {
		n.track(withRecords(host, net, things, 1))
	}
	n.awaitRest()
	n.reload(pds(host), indexing(api.Filter{}), func(s *setup) { s.Index.Webhook = hook })
	testclient.Eventually(t, "each has been tried", func() bool { return accounts.Load() >= failing })

	n.track(fine)
	testclient.Eventually(t, "the other account is delivered", func() bool { return delivered.Load() >= 2 })
}

// More is never acknowledged than a silent socket is sent before it is due again.
func TestRedeliveriesLeaveRoomForOtherAccounts(t *testing.T) {
	const stuck, records = 3, 2000
	net := network(t)
	host := net.NewPDS()
	n := start(t, net, pds(host), indexing(api.Filter{}), func(s *setup) { s.timing.Retry, s.timing.Tick = time.Millisecond, 100*time.Millisecond })
	site := n.tapSite(mainChannel)
	for range stuck {
		addRepos(site, withRecords(host, net, things, records))
	}
	fine := withRecords(host, net, things, 1)
	n.awaitRest()
	s := openChannel(site)
	s.Await(stuck * records)
	addRepos(site, fine)
	testclient.Eventually(t, "the other account is sent", func() bool {
		for _, e := range s.poll() {
			if e.Record.DID == string(fine.DID) {
				return true
			}
		}
		return false
	})
}
