package engine_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream/channel"
)

func TestWebhookRetriesInOrderAndKeepsItsSecrets(t *testing.T) {
	const password, token = "hunter2", "t0ken"
	net := network(t)
	host := net.NewPDS()
	a, b := withRecords(host, net, things, 3), withRecords(host, net, things, 1)
	var (
		mu       sync.Mutex
		dead     = true
		poisoned = string(a.DID)
		got      = map[string][]string{}
	)
	locked := func(f func()) { mu.Lock(); defer mu.Unlock(); f() }
	endpoint := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var e tapEvent
		user, secret, _ := r.BasicAuth()
		body, err := io.ReadAll(r.Body)
		if err != nil {
			return // a restart has cut it short
		}
		assert.NoError(t, json.Unmarshal(body, &e))
		assert.Equal(t, "POST application/json admin "+password, strings.Join([]string{r.Method, r.Header.Get("Content-Type"), user, secret}, " "))
		locked(func() {
			switch {
			case dead:
				panic(http.ErrAbortHandler)
			case e.did() == poisoned && e.Record.RKey == "00001":
				http.Redirect(w, r, "/elsewhere", http.StatusFound)
			default:
				got[e.did()] = append(got[e.did()], e.String())
				w.WriteHeader(http.StatusNoContent)
			}
		})
	}))
	t.Cleanup(endpoint.Close)
	hook, err := channel.NewWebhook(endpoint.URL+"/hook?key="+token, password)
	require.NoError(t, err)
	n := start(t, net, pds(host), indexing(api.Filter{}), func(s *setup) { s.Index.Webhook = hook })
	n.track(a, b)
	n.AwaitIndexed(a, b)

	testclient.Eventually(t, "the webhook is failing", func() bool { return n.consumer("webhook").ConsecutiveFailures > 2 })
	shown := n.consumer("webhook")
	require.Equal(t, endpoint.URL, shown.Address)
	require.GreaterOrEqual(t, shown.Lag, int64(4))
	told := n.Admin("GET", "/consumers", "").Body
	for _, entry := range n.logs.All() {
		told += fmt.Sprint(entry.Message, entry.ContextMap())
	}
	require.Contains(t, told, "the webhook failed")
	require.NotContains(t, told, password)
	require.NotContains(t, told, token)

	awaitPosts := func(of *simnet.Account, want ...string) {
		t.Helper()
		testclient.Eventually(t, fmt.Sprint("the endpoint has ", want), func() (equal bool) {
			locked(func() { equal = slices.Equal(slices.Compact(slices.Clone(got[string(of.DID)])), want) })
			return equal
		})
	}
	locked(func() { dead = false })
	b.Publish(b.Commit(simnet.Put(things+"/live", "new")))
	awaitPosts(b, unverified, "create 00000", "create live")
	awaitPosts(a, unverified, "create 00000")
	n.restart()
	locked(func() { poisoned = "" })
	awaitPosts(a, unverified, "create 00000", "create 00001", "create 00002")
	testclient.Eventually(t, "it is at rest", func() bool { c := n.consumer("webhook"); return c.Lag == 0 && c.ConsecutiveFailures == 0 })

	n.reload(pds(host), indexing(api.Filter{}))
	require.Empty(t, testclient.Get[[]api.Consumer](n.Client, "/admin/consumers"))
}
