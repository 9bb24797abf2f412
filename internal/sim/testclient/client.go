// Package testclient is the client side of the integration tests: it calls a running
// server's routes, and reads its streams, as a user would.
package testclient

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// Patience is how long a test waits for something that must happen.
const Patience = 30 * time.Second

// Eventually waits until done returns true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Client calls a server whose admin routes are under /admin.
type Client struct {
	T    testing.TB
	Base string
	// HTTP and Header are optional.
	HTTP   *http.Client
	Header http.Header
}

// Response is an answer, read in full.
type Response struct {
	t      testing.TB
	Status int
	Header http.Header
	Body   string
}

// Do makes a request, and follows no redirect.
func (c *Client) Do(method, path, body string) Response {
	c.T.Helper()
	req, err := http.NewRequest(method, c.Base+path, strings.NewReader(body))
	require.NoError(c.T, err)
	maps.Copy(req.Header, c.Header)
	client := *cmp.Or(c.HTTP, http.DefaultClient)
	client.Timeout, client.CheckRedirect = Patience, func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	resp, err := client.Do(req)
	require.NoError(c.T, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	require.NoError(c.T, err)
	return Response{c.T, resp.StatusCode, resp.Header, string(text)}
}

// With returns a client that also sends a header.
func (c *Client) With(name, value string) *Client {
	next := *c
	next.Header = http.Header{}
	maps.Copy(next.Header, c.Header)
	next.Header.Set(name, value)
	return &next
}

// Is requires the status, and that the body contains each part.
func (r Response) Is(status int, parts ...string) Response {
	r.t.Helper()
	require.Equal(r.t, status, r.Status, r.Body)
	for _, part := range parts {
		require.Contains(r.t, r.Body, part)
	}
	return r
}

// Admin makes an admin request that must succeed. The body is a format with args.
func (c *Client) Admin(method, path, body string, args ...any) Response {
	c.T.Helper()
	r := c.Do(method, "/admin"+path, fmt.Sprintf(body, args...))
	require.Less(c.T, r.Status, 300, r.Body)
	return r
}

// Decode reads JSON.
func Decode[T any, Text string | []byte](t testing.TB, text Text) (value T) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(text), &value), "%s", text)
	return value
}

// Get requires a 200 and decodes it.
func Get[T any](c *Client, path string) T {
	c.T.Helper()
	return Decode[T](c.T, c.Do("GET", path, "").Is(http.StatusOK).Body)
}

// Sync is the path of a com.atproto.sync method.
func Sync(method string) string { return "/xrpc/com.atproto.sync." + method }

// Stats returns /stats.
func (c *Client) Stats() api.Stats { return Get[api.Stats](c, "/admin/stats") }

// Source describes the source on a host.
func (c *Client) Source(h *simnet.Host) api.Source {
	c.T.Helper()
	return Get[api.Source](c, "/admin/firehose/source?host="+h.Name())
}

// Repo describes an account, or is zero for an unknown one.
func (c *Client) Repo(did syntax.DID) api.Repo {
	c.T.Helper()
	return Decode[api.Repo](c.T, c.Do("GET", "/admin/repos/"+url.PathEscape(string(did)), "").Body)
}

// AwaitConnected waits until n sources are connected.
func (c *Client) AwaitConnected(n int) {
	c.T.Helper()
	Eventually(c.T, fmt.Sprint(n, " sources are connected"), func() bool { return c.Stats().Sources.Connected == int64(n) })
}

// AwaitRead waits until all that the hosts have emitted is finished, and can be read.
func (c *Client) AwaitRead(hosts ...*simnet.Host) {
	c.T.Helper()
	for _, h := range hosts {
		Eventually(c.T, h.Name()+" has been read", func() bool { cursor := c.Source(h).Cursor; return cursor != nil && *cursor == h.Seq() })
	}
}

// AwaitRejected waits until exactly n events have been dropped for a reason.
func (c *Client) AwaitRejected(reason string, n int64) {
	c.T.Helper()
	Eventually(c.T, fmt.Sprint(n, " events are dropped as ", reason), func() bool { return c.Stats().Rejected[reason] >= n })
	require.Equal(c.T, n, c.Stats().Rejected[reason])
}
