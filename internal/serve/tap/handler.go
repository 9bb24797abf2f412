// Package tap serves the API of Bluesky's Tap from the index. Its caller has
// authenticated the request.
package tap

import (
	"errors"
	"net/http"
	"strings"

	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream"
)

// Site is one mounting of the API.
type Site struct {
	Channel string
	NoAcks  bool
}

// Caller is who made a request.
type Caller struct{ User, Address string }

// call is one request.
type call struct {
	Site
	Caller
	engine *engine.Engine
	index  *index.Index
	w      http.ResponseWriter
	r      *http.Request
	// argument is what follows a route that ends in a slash.
	argument string
}

type route struct {
	method string
	serve  func(*call) error
}

var routes = map[string]route{
	"/health":       {"GET", (*call).health},
	"/channel":      {"GET", (*call).channel},
	"/repos/add":    {"POST", (*call).addRepos},
	"/repos/remove": {"POST", (*call).removeRepos},
	"/resolve/":     {"GET", (*call).resolve},
	"/info/":        {"GET", (*call).info},

	"/stats/repo-count":    figure("repo_count", func(c *call) int64 { return c.index.Stats().Repos }),
	"/stats/record-count":  figure("record_count", func(c *call) int64 { return c.index.Stats().Records }),
	"/stats/outbox-buffer": figure("outbox_buffer", func(c *call) int64 { return c.engine.Streams.Channels.Get(c.Channel).Describe().Lag }),
	// The index applies commits during a resync, so none is ever buffered.
	"/stats/resync-buffer": figure("resync_buffer", func(*call) int64 { return 0 }),
	"/stats/cursors":       figure("firehose", func(c *call) int64 { return c.engine.Journal.Log.Head().Seq - c.index.Stats().Lag }),
}

func figure(name string, read func(*call) int64) route {
	return route{"GET", func(c *call) error { return httpio.OK(c.w, map[string]int64{name: read(c)}) }}
}

// Browsers resend Basic credentials and client certificates to any page that asks.
var sameOrigin = http.NewCrossOriginProtection()

// Serve answers every path.
func (s Site) Serve(e *engine.Engine, w http.ResponseWriter, r *http.Request, from Caller) {
	w.Header().Set("Cache-Control", "no-store")
	c := &call{Site: s, Caller: from, engine: e, w: w, r: r}
	if err := c.dispatch(); err != nil {
		Fail(w, r, err)
	}
}

func (c *call) dispatch() error {
	path := c.r.URL.Path
	for _, prefix := range []string{"/resolve/", "/info/"} {
		if rest, ok := strings.CutPrefix(path, prefix); ok && rest != "" {
			path, c.argument = prefix, rest
		}
	}
	rt, known := routes[path]
	switch c.index, _ = c.engine.Index(); {
	case !known || strings.HasSuffix(path, "/") && c.argument == "":
		return api.NotFound("Tap has no route %.80q; hydrant_tap belongs at a site's root", path)
	case c.r.Method != rt.method:
		return httpio.WrongMethod(c.w, rt.method)
	case sameOrigin.Check(c.r) != nil:
		return api.Errorf(http.StatusForbidden, "Forbidden", "a page on another origin may not write here")
	case c.index == nil:
		return api.Errorf(http.StatusServiceUnavailable, "ServiceUnavailable", "the index is not running")
	}
	return rt.serve(c)
}

// Fail answers with an error in Tap's form. A WebSocket that should come back
// later gets no answer, since Tap's client redials only after a network error.
func Fail(w http.ResponseWriter, r *http.Request, err error) {
	status := http.StatusInternalServerError
	if e, ok := errors.AsType[*api.Error](err); ok {
		status = e.Status
	}
	if (status == http.StatusServiceUnavailable || status == http.StatusTooManyRequests) && websocket.IsWebSocketUpgrade(r) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_ = conn.Close() // nothing is left to do with it
			return
		}
	}
	_ = httpio.Reply(w, status, struct { // a string always encodes
		Message string `json:"message"`
	}{err.Error()})
}

func (c *call) health() error {
	if err := c.engine.Health(); err != nil {
		return api.Errorf(http.StatusServiceUnavailable, "ServiceUnavailable", "%v", err)
	}
	return httpio.OK(c.w, struct {
		Status string `json:"status"`
	}{"ok"})
}

func (c *call) channel() error {
	if !websocket.IsWebSocketUpgrade(c.r) {
		httpio.Send(c.w, http.StatusBadRequest, "text/plain; charset=utf-8", []byte("this is a WebSocket, served over HTTP/1.1\n"))
		return nil
	}
	return c.engine.Streams.Tap(&stream.Request{W: c.w, R: c.r, Client: c.Address}, c.Channel, !c.NoAcks)
}
