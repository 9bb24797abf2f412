package e2e_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/go-rod/rod/lib/input"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func TestDashboardShowsAndSetsAccountLimits(t *testing.T) {
	sim := network(t)
	host := sim.NewPDS()
	lister := simnet.Serve(func(w http.ResponseWriter, _ *http.Request) {
		simnet.Reply(w, http.StatusOK, api.HostPage{Hosts: []api.Host{{Hostname: host.Name(), AccountCount: 65_000}}})
	})
	t.Cleanup(lister.Close)
	s := newServer(t, caddyBinary(t))
	require.NoError(t, s.Configure(process.OpenAdmin, "plc "+sim.PLC.URL(), "allow_private_hosts", "seed "+lister.URL(), "seed_account_limits 100000"))
	require.NoError(t, s.Start())
	s.AwaitConnected(1)

	page := browse(t, s.URL()+"/admin/")
	page.MustElementR("nav a", "^Hosts$").MustClick()
	shows := func(selector, text string) {
		t.Helper()
		testclient.Eventually(t, fmt.Sprint(selector, " shows ", text), func() bool { return strings.Contains(page.MustElement(selector).MustText(), text) })
	}
	open := func(limit, by string) {
		t.Helper()
		shows("#host-table", "0 / "+limit)
		page.MustElementR("#host-table td button", host.Name()).MustClick()
		shows("#host-facts", by)
	}
	open("130,000", "the count of a seed")
	page.MustElement("#account-limit").MustInput("7").MustType(input.Enter)
	open("7", "the operator")
	page.MustElement("#account-limit").MustSelectAllText().MustType(input.Backspace, input.Enter)
	open("130,000", "the count of a seed")

	s.Admin("POST", "/pds/changeLimits", `{"host": %q, "repo_limit": 250}`, host.Name())
	shows("#host-facts", "0 / 250")
}
