package outbound

import (
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

func TestOddValuesCostOnlyThemselves(t *testing.T) {
	for item, want := range map[string][]api.Host{
		`{"hostname": "a", "seq": "12", "accountCount": "7"}`:        {{Hostname: "a", Seq: new(int64(12)), AccountCount: 7}},
		`{"hostname": "a", "seq": "9223372036854775807"}`:            {{Hostname: "a", Seq: new(int64(math.MaxInt64))}},
		`{"hostname": "a", "seq": 460000000000000001, "reason": {}}`: {{Hostname: "a", Seq: new(int64(460000000000000001))}},
		`{"hostname": "a", "seq": 12.0, "accountCount": 1e3}`:        {{Hostname: "a", Seq: new(int64(12)), AccountCount: 1000}},
		`{"hostname": "a", "seq": 9223372036854775808}`:              {{Hostname: "a"}},
		`{"hostname": "a", "seq": "soon", "status": ["active"]}`:     {{Hostname: "a"}},
		`{"hostname": "a", "seq": 1.5, "accountCount": true}`:        {{Hostname: "a"}},
		`{"hostname": "a", "seq": null, "other": [1]}`:               {{Hostname: "a"}},
		`"a"`: nil,
		`[]`:  nil,
	} {
		page, err := decode[api.HostPage](fmt.Appendf(nil, `{"cursor": 200, "hosts": [%s, {"hostname": "b"}]}`, item))
		require.NoError(t, err, item)
		assert.Equal(t, api.HostPage{Paged: api.Paged{Cursor: "200"}, Hosts: append(want, api.Host{Hostname: "b"})}, page, item)
	}
	repos, err := decode[api.RepoPage]([]byte(`{"repos": [{"did": "d", "head": {"$link": "x"}, "active": "maybe"}]}`))
	require.NoError(t, err)
	require.Equal(t, []api.ListedRepo{{DID: "d"}}, repos.Repos)

	for _, broken := range []string{`{"hosts": {}}`, `{"hosts": "none"}`, `[]`, `7`, `<html>`, `{"hosts": [`} {
		_, err := decode[api.HostPage]([]byte(broken))
		assert.Error(t, err, broken)
	}
}

type canned struct {
	code int
	body string
}

// cannedPDS answers the methods of com.atproto.sync that it is given.
func cannedPDS(t *testing.T, answers map[string]canned) (*Client, endpoint.Endpoint) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer, ok := answers[strings.TrimPrefix(path.Ext(r.URL.Path), ".")]
		if !ok {
			answer = canned{501, `{"error": "MethodNotImplemented"}`}
		}
		w.WriteHeader(answer.code)
		_, _ = io.WriteString(w, answer.body)
	}))
	t.Cleanup(server.Close)
	e, err := endpoint.Parse(server.URL)
	require.NoError(t, err)
	c := New(timing.Default())
	c.Trust("test", []string{e.Host})
	return c, e
}

func TestRepoStatus(t *testing.T) {
	const unknown = "error"
	for answer, want := range map[canned]string{
		{200, `{"did": "d", "active": true, "rev": 4711, "status": {}}`}: api.StatusActive,
		{200, `{"did": "d", "active": "true"}`}:                          api.StatusActive,
		{200, `{"did": "d", "status": "takendown"}`}:                     api.StatusTakenDown,
		{200, `{"did": "d", "active": {}}`}:                              unknown,
		{200, `{"did": "other", "active": true}`}:                        unknown,
		{400, `{"error": "RepoNotFound", "message": 7}`}:                 api.StatusDeleted,
		{400, `{"error": "NotFound"}`}:                                   api.StatusDeleted,
		{404, `{"error": "NotFound"}`}:                                   unknown,
	} {
		c, pds := cannedPDS(t, map[string]canned{"getRepoStatus": answer})
		got := unknown
		if status, err := c.RepoStatus(t.Context(), pds, "d"); err == nil {
			got = api.StatusName(status.Active, status.Status)
		}
		assert.Equal(t, want, got, answer)
	}
}

func TestCommitBlock(t *testing.T) {
	commit := car.Block{CID: car.Sum([]byte("commit")), Data: []byte("commit")}
	latest := canned{200, fmt.Sprintf(`{"cid": %q, "rev": 1}`, commit.CID)}
	export := canned{200, string(car.Encode(commit.CID, commit))}
	header := dagcbor.Writer{}.Map(2).Text("roots").Array(0).Text("version").Int(1)
	rootless := string(binary.AppendUvarint(nil, uint64(len(header)))) + string(header) + export.body[len(car.Encode(commit.CID)):]
	refused := canned{400, `{"error": "InvalidRequest"}`}
	for name, answers := range map[string]map[string]canned{
		"no export":         {"getLatestCommit": latest, "getBlocks": export, "getRepo": refused},
		"blocks of no root": {"getLatestCommit": latest, "getBlocks": {200, rootless}},
		"only an export":    {"getRepo": export},
		"no blocks":         {"getLatestCommit": latest, "getRepo": export},
		"a wrong block":     {"getLatestCommit": latest, "getBlocks": {200, rootless[:len(rootless)-1] + "!"}, "getRepo": export},
	} {
		c, pds := cannedPDS(t, answers)
		block, err := c.CommitBlock(t.Context(), pds, "d")
		require.NoError(t, err, name)
		assert.Equal(t, commit, block, name)
	}
	c, pds := cannedPDS(t, map[string]canned{"getRepo": {400, `{"error": "NotFound"}`}})
	_, err := c.CommitBlock(t.Context(), pds, "d")
	require.True(t, IsMissingRepo(err), err)
}

// Waves of look-ups, some of them refused, all use the connections of the first.
func TestConnectionsAreReused(t *testing.T) {
	const atOnce, waves = 150, 4
	var (
		opened  atomic.Int64
		arrived [waves]sync.WaitGroup
	)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		wave := int(r.URL.Path[1] - '0')
		arrived[wave].Done()
		arrived[wave].Wait()
		if wave%2 == 1 {
			w.WriteHeader(http.StatusNotFound)
		}
		_, _ = io.WriteString(w, "{}"+strings.Repeat(" ", 8000))
	}))
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			opened.Add(1)
		}
	}
	server.Start()
	defer server.Close()
	c := New(timing.Default())
	c.Trust("test", []string{server.Listener.Addr().String()})
	for wave := range waves {
		var requests sync.WaitGroup
		arrived[wave].Add(atOnce)
		for range atOnce {
			requests.Go(func() {
				_, _, err := GetJSON[struct{}](t.Context(), c, fmt.Sprint(server.URL, "/", wave), maxAnswer)
				assert.Equal(t, wave%2 == 1, err != nil, err)
			})
		}
		requests.Wait()
	}
	require.Equal(t, int64(atOnce), opened.Load())
}
