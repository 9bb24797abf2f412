// Package outbound is the one way out: every HTTP request and WebSocket dial
// goes through its guard against private addresses.
package outbound

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

const (
	// relayToken in a Server header tells a relay from a PDS.
	relayToken = "atproto-relay"
	// Agent is sent as both the User-Agent and the Server header.
	Agent = "caddy-hydrant (" + relayToken + ")"

	maxRedirects = 5
	maxRetryWait = time.Hour
	maxErrorBody = 64 << 10

	// A directory that is asked 300 times a second and takes a second needs 300
	// connections over HTTP/1, and all of them may fall idle together.
	idlePerHost = 512
	idleInAll   = 1024
)

// Client makes guarded requests.
type Client struct {
	timing        timing.Timing
	open, guarded route
	http          *http.Client
	beat          beat
	allowPrivate  atomic.Bool

	mu    sync.RWMutex
	named map[string]map[string]bool
	// ponged holds the hosts that have ever answered a ping.
	ponged map[endpoint.ID]bool
}

// route is a dialer with its own pool, so that no connection opened for a
// trusted host serves a guarded request.
type route struct {
	dialer    *net.Dialer
	transport *http.Transport
}

func newRoute(dialer *net.Dialer) route {
	return route{dialer, &http.Transport{
		DialContext:            dialer.DialContext,
		ForceAttemptHTTP2:      true,
		TLSHandshakeTimeout:    dialer.Timeout,
		MaxIdleConns:           idleInAll,
		MaxIdleConnsPerHost:    idlePerHost,
		IdleConnTimeout:        time.Minute,
		MaxResponseHeaderBytes: 64 << 10,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: 30 * time.Second},
	}}
}

// New returns a client that trusts no host yet.
func New(t timing.Timing) *Client {
	c := &Client{
		timing:  t,
		open:    newRoute(&net.Dialer{Timeout: t.Request}),
		guarded: newRoute(&net.Dialer{Timeout: t.Request, Control: refusePrivate}),
		named:   map[string]map[string]bool{},
		ponged:  map[endpoint.ID]bool{},
	}
	c.http = &http.Client{Transport: c, CheckRedirect: func(next *http.Request, via []*http.Request) error {
		return checkRedirect(via[len(via)-1].URL, next.URL, len(via))
	}}
	return c
}

// Close drops idle connections.
func (c *Client) Close() {
	c.open.transport.CloseIdleConnections()
	c.guarded.transport.CloseIdleConnections()
}

func secure(u *url.URL) bool { return u.Scheme == "https" || u.Scheme == "wss" }

func checkRedirect(from, to *url.URL, count int) error {
	if count > maxRedirects {
		return fmt.Errorf("more than %d redirects", maxRedirects)
	}
	if secure(from) && !secure(to) {
		return errors.New("refusing a redirect from TLS to plain HTTP")
	}
	return nil
}

func (c *Client) routeTo(u *url.URL) (route, error) {
	host, err := endpoint.HostOf(u)
	if err != nil {
		return route{}, fmt.Errorf("bad address: %w", err)
	}
	if c.trusts(host) {
		return c.open, nil
	}
	return c.guarded, c.Check(endpoint.Endpoint{TLS: secure(u), Host: host})
}

// RoundTrip sends one request through the guard, and follows no redirect.
func (c *Client) RoundTrip(req *http.Request) (*http.Response, error) {
	r, err := c.routeTo(req.URL)
	if err != nil {
		return nil, err
	}
	return r.transport.RoundTrip(req)
}

// StatusError is an HTTP answer other than success.
type StatusError struct {
	Code int
	// Name is the XRPC error, if the body had one.
	Name string
	// RetryAfter is zero if the server named no wait.
	RetryAfter time.Duration
}

func (e *StatusError) Error() string {
	if e.Name == "" {
		return fmt.Sprintf("HTTP %d", e.Code)
	}
	return fmt.Sprintf("HTTP %d %.60q", e.Code, e.Name)
}

// StatusOf returns the HTTP answer behind err, or a zero value.
func StatusOf(err error) StatusError {
	if e, ok := errors.AsType[*StatusError](err); ok {
		return *e
	}
	return StatusError{}
}

// IsMissingRepo reports whether a PDS answered that it has no such repository.
// Bluesky's hosts call that NotFound, which with a 404 is only a missing route.
func IsMissingRepo(err error) bool {
	status := StatusOf(err)
	return status.Name == "RepoNotFound" || status.Name == "NotFound" && status.Code == http.StatusBadRequest
}

func statusError(resp *http.Response) error {
	var body struct {
		Error string `json:"error"`
	}
	// Reading to the end lets the connection serve another request.
	text, _ := io.ReadAll(io.LimitReader(resp.Body, maxErrorBody))
	_ = json.Unmarshal(text, &body) // need not be JSON
	e := &StatusError{Code: resp.StatusCode, Name: body.Error}
	after := resp.Header.Get("Retry-After")
	if seconds, err := strconv.ParseInt(after, 10, 32); err == nil {
		e.RetryAfter = time.Duration(seconds) * time.Second
	} else if at, err := http.ParseTime(after); err == nil {
		e.RetryAfter = time.Until(at)
	} else if reset, err := strconv.ParseInt(resp.Header.Get("RateLimit-Reset"), 10, 64); err == nil && e.Code == http.StatusTooManyRequests {
		e.RetryAfter = time.Until(time.Unix(reset, 0))
	}
	e.RetryAfter = min(max(e.RetryAfter, 0), maxRetryWait)
	return e
}

// Get returns a 200 answer, whose body the caller closes. Only ctx bounds it.
func (c *Client) Get(ctx context.Context, target string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("User-Agent", Agent)
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK {
		defer resp.Body.Close()
		return nil, statusError(resp)
	}
	return resp, nil
}
