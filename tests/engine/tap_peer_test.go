package engine_test

import (
	"fmt"
	"testing"

	"github.com/gorilla/websocket"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/peers"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// The accounts have no handles, so that the peer asks no DNS server.
func TestTapRoutesAnswerAsTapDoes(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a, stranger := net.NewAccount(host, simnet.Style{NoHandle: true}), net.NewAccount(host, simnet.Style{NoHandle: true})
	a.Commit(simnet.Put(things+"/old", "backfilled"))
	const nobody = "did:plc:zzzzzzzzzzzzzzzzzzzzzzzz"

	n := start(t, net, pds(host), indexing(api.Filter{}), patientChannels)
	port := process.FreePort()
	peer, err := peers.Tap{Dir: t.TempDir(), Port: port, PLC: net.PLC, Relay: host}.Start()
	require.NoError(t, err)
	t.Cleanup(peer.Kill)
	theirs := &testclient.Client{T: t, Base: "http://" + process.Address(port)}
	p := peers.Pair{Theirs: theirs.With("Content-Type", "application/json"), Ours: n.tapSite(mainChannel).With("Content-Type", "application/json")}
	both := []*testclient.Client{p.Theirs, p.Ours}
	testclient.Eventually(t, "both read the host", func() bool { return host.Connections() == 2 })
	figures := func() {
		t.Helper()
		for _, c := range both {
			awaitDrained(c)
		}
		for _, name := range []string{"repo-count", "record-count", "outbox-buffer", "resync-buffer"} {
			p.Equal("/stats/" + name)
		}
	}

	p.Equal("/health")
	figures()
	p.Same(404, "GET", "/nothing", "")
	p.Same(405, "POST", "/health", "")
	p.Same(405, "GET", "/repos/add", "")
	p.Same(400, "GET", "/channel", "")
	p.Same(400, "GET", "/resolve/alice", "")
	// The peer means to answer 404, which its client expects, but misses the error once it is wrapped.
	p.Theirs.Do("GET", "/resolve/"+nobody, "").Is(500)
	p.Ours.Do("GET", "/resolve/"+nobody, "").Is(404, `{"message":`)
	p.Equal("/resolve/" + string(stranger.DID))
	p.Same(404, "GET", "/info/alice", "")
	p.Same(404, "GET", "/info/"+string(a.DID), "")
	for _, path := range []string{"/repos/add", "/repos/remove"} {
		for _, body := range []string{`{`, `[]`, `{"dids": "one"}`, `{"dids": [5]}`} {
			p.Same(400, "POST", path, body)
		}
	}
	for _, body := range []string{``, `{}`, `{"dids": []}`} {
		p.Same(500, "POST", "/repos/add", body)
		p.Same(200, "POST", "/repos/remove", body)
	}
	p.Same(200, "POST", "/repos/add", `{"dids": ["alice"]}`)
	p.Same(200, "POST", "/repos/remove", `{"dids": ["alice"]}`)

	sockets := []*tapSocket{openChannel(p.Theirs), openChannel(p.Ours)}
	// sameEvents compares all but the ids.
	sameEvents := func(want ...string) {
		t.Helper()
		var told [2]map[string]tapEvent
		var shapes [2]map[string]string
		for i, s := range sockets {
			told[i], shapes[i] = map[string]tapEvent{}, map[string]string{}
			for range want {
				e := s.next()
				s.ack(e)
				e.ID = 0
				told[i][e.String()], shapes[i][e.String()] = e, peers.Shape(string(s.Messages()[s.read-1]))
			}
		}
		require.Equal(t, shapes[0], shapes[1])
		for _, text := range want {
			theirs, ours := told[0][text], told[1][text]
			require.Equal(t, text, ours.String())
			if theirs.Record.Record != nil {
				require.JSONEq(t, string(theirs.Record.Record), string(ours.Record.Record))
			}
			theirs.Record.Record, ours.Record.Record = nil, nil
			require.Equal(t, theirs, ours)
		}
	}
	for range 2 {
		p.Same(200, "POST", "/repos/add", fmt.Sprintf(`{"dids": [%q]}`, a.DID))
	}
	sameEvents(unverified, "create old")
	for _, c := range both {
		testclient.Eventually(t, "the account is active", func() bool {
			return testclient.Get[struct{ State string }](c, "/info/"+string(a.DID)).State == "active"
		})
	}
	p.Equal("/info/" + string(a.DID))
	for _, s := range sockets {
		for _, ignored := range []string{`{"type":"ack","id":987654}`, `{"type":"hello"}`, `{}`} {
			require.NoError(t, s.Conn.WriteMessage(websocket.TextMessage, []byte(ignored)))
		}
	}
	a.Publish(a.Commit(simnet.Put(things+"/new", "live")))
	sameEvents("create new")
	a.Publish(a.Commit(simnet.Put(things+"/new", "changed")))
	sameEvents("update new")
	a.Publish(a.Commit(simnet.Delete(things + "/old")))
	sameEvents("delete old")
	a.Publish(a.SetStatus("deactivated"))
	sameEvents("handle.invalid deactivated false")
	figures()

	for _, c := range both {
		testclient.Eventually(t, "there is a cursor", func() bool { return testclient.Get[struct{ Firehose int64 }](c, "/stats/cursors").Firehose > 0 })
		for _, bad := range []string{`{`, `{"type":"ack","id":"1"}`, `{"type":"ack","id":-1}`} {
			s := openChannel(c)
			require.NoError(t, s.Conn.WriteMessage(websocket.TextMessage, []byte(bad)))
			s.awaitDropped()
		}
	}
	p.Same(200, "POST", "/repos/remove", fmt.Sprintf(`{"dids": [%q]}`, a.DID))
	p.Same(404, "GET", "/info/"+string(a.DID), "")
	p.Equal("/stats/repo-count")
}
