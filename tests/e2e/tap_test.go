package e2e_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/bcrypt"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// tapView is what a client of Tap has made of its events.
type tapView struct {
	records map[syntax.DID]map[string]index.Record
	status  map[syntax.DID]string
}

func (s *script) tapView() tapView {
	v := tapView{map[syntax.DID]map[string]index.Record{}, map[syntax.DID]string{}}
	s.mu.Lock()
	lines := slices.Clip(s.lines)
	s.mu.Unlock()
	for _, line := range lines {
		e := testclient.Decode[struct {
			DID                                                syntax.DID
			Error, Type, Status, Handle, Collection, RKey, CID string
			Record                                             json.RawMessage
		}](s.t, line)
		require.Empty(s.t, e.Error, line)
		path := e.Collection + "/" + e.RKey
		if e.Type == "identity" {
			require.Equal(s.t, string(syntax.HandleInvalid), e.Handle)
			v.status[e.DID] = e.Status
		} else if delete(v.records[e.DID], path); e.Record != nil {
			if v.records[e.DID] == nil {
				v.records[e.DID] = map[string]index.Record{}
			}
			v.records[e.DID][path] = index.Record{CID: e.CID, Value: e.Record}
		}
	}
	return v
}

// TestRealTapClient has @atproto/tap follow the reference PDSes' story, with
// each of its indexers and as a webhook, while the server is restarted and killed.
func TestRealTapClient(t *testing.T) {
	const password = "tap-secret"
	s := newServer(t, caddyBinary(t))
	story := node(t, "realnet.mjs", "--port", fmt.Sprint(process.FreePort()), "story", "--wait")
	live := testclient.Decode[struct{ PLC, PDS1, PDS2 string }](t, story.await("plc")[0])
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	require.NoError(t, err)
	simple, lex, closed, hookPort := process.FreePort(), process.FreePort(), process.FreePort(), process.FreePort()
	url := func(port int) string { return "http://" + process.Address(port) }
	s.Env = []string{"HOOK_PASSWORD=" + password}
	auth := fmt.Sprintf("basic_auth {\nadmin %s\n}", hash)
	require.NoError(t, s.Write(
		fmt.Sprintf("hydrant {\nplc %s\npds %s %s\nindex {\nmode full\nwebhook %s {\npassword {env.HOOK_PASSWORD}\n}\n}\n}", live.PLC, live.PDS1, live.PDS2, url(hookPort)),
		fmt.Sprintf("%s {%s\n}\n%s {\n%s\nhydrant_tap\n}\n%s {\n%s\nhydrant_tap lex\n}\n%s {\nhydrant_tap\n}", s.URL(), process.OpenAdmin, url(simple), auth, url(lex), auth, url(closed))))
	require.NoError(t, s.Start())
	for port, status := range map[int]int{simple: 401, closed: 403} {
		for _, path := range []string{"/health", "/channel"} {
			(&testclient.Client{T: t, Base: url(port)}).Do("GET", path, "").Is(status)
		}
	}

	clients := map[string]*script{
		"SimpleIndexer": node(t, "tap.mjs", password, "simple", url(simple)),
		"LexIndexer":    node(t, "tap.mjs", password, "lex", url(lex)),
		"webhook":       node(t, "tap.mjs", password, "webhook", fmt.Sprint(hookPort)),
	}
	consumers := func() []api.Consumer { return testclient.Get[[]api.Consumer](s.Client, "/admin/consumers") }
	awaitSockets := func() {
		testclient.Eventually(t, "both indexers are connected", func() bool { return s.Stats().Consumers == 2 })
	}
	awaitSockets()
	s.AwaitConnected(2)
	_, err = io.WriteString(story.stdin, "\n")
	require.NoError(t, err)

	clients["SimpleIndexer"].await(`"type":"identity"`)
	s.stop()
	require.NoError(t, s.Start())
	for _, name := range []string{"SimpleIndexer", "LexIndexer"} {
		_, err = fmt.Fprintln(clients[name].stdin, "brace")
		require.NoError(t, err)
		clients[name].await("braced")
	}
	clients["LexIndexer"].await("com.example.item")
	s.crash()
	end := testclient.Decode[struct{ DIDs map[string]syntax.DID }](t, story.await(`"story":"done"`)[1])
	awaitSockets()

	pdses := []*testclient.Client{{T: t, Base: live.PDS1}, {T: t, Base: live.PDS2}}
	truth := map[syntax.DID]map[string]index.Record{end.DIDs["dave"]: nil}
	for name, home := range map[string]int{"alice": 0, "bob": 0, "carol": 1, "erin": 1, "frank": 1} {
		truth[end.DIDs[name]] = pdses[home].ListRecords(end.DIDs[name])
		require.NotNil(t, truth[end.DIDs[name]])
	}
	status := map[syntax.DID]string{}
	for name, did := range end.DIDs {
		status[did] = cmp.Or(map[string]string{"dave": "deleted", "grace": "takendown", "heidi": "deactivated"}[name], "active")
	}
	for name, client := range clients {
		var v tapView
		testclient.Eventually(t, name+" has the PDSes' records", func() bool {
			v = client.tapView()
			for did, records := range truth {
				if !maps.EqualFunc(records, v.records[did], func(a, b index.Record) bool { return a.CID == b.CID }) {
					return false
				}
			}
			return maps.Equal(status, v.status)
		})
		for did, records := range truth {
			requireRecords(t, records, v.records[did])
		}
	}
	testclient.Eventually(t, "all is acknowledged", func() bool {
		all := consumers()
		return len(all) == 5 && !slices.ContainsFunc(all, func(c api.Consumer) bool { return c.Lag > 0 })
	})

	alice := end.DIDs["alice"]
	_, err = fmt.Fprintln(clients["SimpleIndexer"].stdin, alice)
	require.NoError(t, err)
	told := strings.Join(clients["SimpleIndexer"].await(`"info"`), "\n")
	require.Contains(t, told, fmt.Sprintf(`"records":%d`, len(truth[alice])))
	require.Contains(t, told, `"serviceEndpoint":"`+live.PDS1)
	require.NotContains(t, s.Log(), password)
	require.Equal(t, 3, strings.Count(s.Log(), "resolve_handles is off"), "once at each start")
}
