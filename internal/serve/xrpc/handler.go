// Package xrpc serves the public routes.
package xrpc

import (
	"net/http"
	"net/netip"
	"runtime"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
)

const (
	syncPrefix = "/xrpc/com.atproto.sync."
	repoPrefix = "/xrpc/com.atproto.repo."
)

// Handler serves the public routes of one engine.
type Handler struct {
	engine           *engine.Engine
	requests, crawls *perkey.Limiter[string]
	listings         task.Slots
	passing          passing
}

// New returns a handler.
func New(e *engine.Engine) *Handler {
	return &Handler{
		engine: e, requests: perkey.NewLimiter[string](requestEvery, requestBurst), crawls: perkey.NewLimiter[string](crawlEvery, crawlBurst),
		listings: make(task.Slots, max(runtime.GOMAXPROCS(0)/coresPerListing, 1)),
		passing:  passing{byClient: map[string]int{}},
	}
}

// call is one request.
type call struct {
	*Handler
	stream.Request
}

type route struct {
	// method is empty for a route that takes any, or checks it itself, as a stream does.
	method string
	serve  func(*call) error
}

var routes = map[string]route{
	"/health":       {http.MethodGet, (*call).health},
	"/_health":      {http.MethodGet, (*call).health},
	"/xrpc/_health": {http.MethodGet, (*call).health},

	syncPrefix + "subscribeRepos": {"", func(c *call) error {
		return c.engine.Streams.Firehose(&c.Request, c.engine.Options().Sources.IsMirror)
	}},
	"/subscribe": {"", func(c *call) error { return c.engine.Streams.Jetstream(&c.Request) }},

	jetstreamPrefix + "subscribeEvents":   {"", func(c *call) error { return c.engine.Streams.JetstreamV2(&c.Request) }},
	jetstreamPrefix + "getZstdDictionary": {http.MethodGet, (*call).getZstdDictionary},
	jetstreamPrefix + "planSnapshot":      {"", (*call).noArchive},
	jetstreamPrefix + "listSegments":      {"", (*call).noArchive},
	jetstreamPrefix + "getSegment":        {"", (*call).noArchive},
	jetstreamPrefix + "getBlock":          {"", (*call).noArchive},

	syncPrefix + "listHosts":       {http.MethodGet, (*call).listHosts},
	syncPrefix + "getHostStatus":   {http.MethodGet, (*call).getHostStatus},
	syncPrefix + "requestCrawl":    {http.MethodPost, (*call).requestCrawl},
	syncPrefix + "listRepos":       {http.MethodGet, (*call).listRepos},
	syncPrefix + "getRepoStatus":   {http.MethodGet, (*call).getRepoStatus},
	syncPrefix + "getLatestCommit": {http.MethodGet, (*call).getLatestCommit},
	syncPrefix + "getRepo":         {http.MethodGet, (*call).getRepo},

	"/xrpc/com.atproto.identity.resolveHandle":      {http.MethodGet, resolving((*call).resolveHandle)},
	"/xrpc/blue.microcosm.identity.resolveMiniDoc":  {http.MethodGet, resolving((*call).resolveMiniDoc)},
	"/xrpc/com.bad-example.identity.resolveMiniDoc": {http.MethodGet, resolving((*call).resolveMiniDoc)},

	"/stream":                            {"", indexed((*call).changes)},
	repoPrefix + "getRecord":             {http.MethodGet, indexed((*call).getRecord)},
	repoPrefix + "listRecords":           {http.MethodGet, indexed((*call).listRecords)},
	repoPrefix + "describeRepo":          {http.MethodGet, indexed((*call).describeRepo)},
	syncPrefix + "listReposByCollection": {http.MethodGet, indexed((*call).listReposByCollection)},

	"/xrpc/systems.gaze.hydrant.countRecords":  {http.MethodGet, indexed((*call).countRecords)},
	"/xrpc/systems.gaze.hydrant.describeRepo":  {http.MethodGet, indexed((*call).describeMiniRepo)},
	"/xrpc/blue.microcosm.repo.getRecordByUri": {http.MethodGet, indexed((*call).getRecordByURI)},
	"/xrpc/com.bad-example.repo.getUriRecord":  {http.MethodGet, indexed((*call).getRecordByURI)},
	linksPrefix + "getBacklinks":               {http.MethodGet, indexed((*call).getBacklinks)},
	linksPrefix + "getBacklinksCount":          {http.MethodGet, indexed((*call).getBacklinksCount)},
	linksPrefix + "getBacklinkDids":            {http.MethodGet, indexed((*call).getBacklinkDIDs)},
}

// MayServe reports whether a path can be one of the routes, whatever the engine's role.
func MayServe(path string) bool {
	_, ok := routes[path]
	return ok || syncMethod.MatchString(path)
}

// Serve answers a request from clientIP, and reports false if its path is not a route.
func (h *Handler) Serve(w http.ResponseWriter, r *http.Request, clientIP string) bool {
	rt, ok := routes[r.URL.Path]
	if h.engine.Options().Sources.IsMirror && syncMethod.MatchString(r.URL.Path) && (!ok || rt.method != "") && !h.answersForCluster(r.URL.Path) {
		rt, ok = route{serve: (*call).passUpstream}, true
	}
	if !ok {
		return false
	}
	w.Header().Set("Server", outbound.Agent)
	w.Header().Set("Access-Control-Allow-Origin", "*")
	c := &call{h, stream.Request{W: w, R: r, Client: ClientKey(clientIP)}}
	if err := c.dispatch(rt); err != nil {
		httpio.Fail(w, err)
	}
	return true
}

func (c *call) dispatch(rt route) (err error) {
	if !strings.HasSuffix(c.R.URL.Path, "health") && !c.requests.Allow(c.Client) {
		return c.tooMany()
	}
	switch method := c.R.Method; {
	case method == http.MethodOptions:
		c.W.Header().Set("Access-Control-Allow-Methods", "GET, POST")
		c.W.Header().Set("Access-Control-Allow-Headers", "*, Authorization")
		c.W.Header().Set("Access-Control-Max-Age", "86400")
		c.W.WriteHeader(http.StatusNoContent)
		return nil
	case rt.method != "" && method != rt.method && (method != http.MethodHead || rt.method != http.MethodGet):
		return httpio.WrongMethod(c.W, rt.method)
	}
	if c.Query, err = httpio.Query(c.R); err != nil {
		return err
	}
	if !strings.HasSuffix(c.R.URL.Path, "health") {
		if err := c.engine.AwaitSettings(c.R.Context()); err != nil {
			return err
		}
	}
	return rt.serve(c)
}

func (c *call) tooMany() error {
	c.W.Header().Set("Retry-After", "1")
	return api.Errorf(http.StatusTooManyRequests, "RateLimitExceeded", "too many requests from this address")
}

// ClientKey is what the limits count by. An IPv6 client has a whole /64.
func ClientKey(ip string) string {
	addr, err := netip.ParseAddr(ip)
	if addr = addr.Unmap(); err != nil {
		return ip
	}
	if addr.Is4() {
		return addr.String()
	}
	return netip.PrefixFrom(addr, 64).Masked().String()
}

func (c *call) health() error {
	if err := c.engine.Health(); err != nil {
		return api.Errorf(http.StatusServiceUnavailable, "ServiceUnavailable", "%v", err)
	}
	return httpio.OK(c.W, struct {
		Status string `json:"status"`
	}{"ok"})
}
