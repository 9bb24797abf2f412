// Package admin serves the admin API and the dashboard. Its caller has
// authenticated the request.
package admin

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/crawler"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
)

// call is one request.
type call struct {
	engine *engine.Engine
	w      http.ResponseWriter
	r      *http.Request
	query  url.Values
	// input is what a write was given, for the log.
	input string

	// These are set for a route that needs the index.
	index   *index.Index
	crawler *crawler.Crawler
}

type route struct {
	method, path string
	serve        func(*call) error
}

const (
	repoPath = "/repos/{did}"
	revPath  = repoPath + "/rev"
)

var routes = []route{
	{"GET", "/", (*call).dashboard},
	{"GET", "/openapi.json", (*call).openAPI},
	{"GET", "/stats", func(c *call) error { return httpio.OK(c.w, c.engine.Stats()) }},
	{"GET", "/history", (*call).getHistory},
	{"GET", "/consumers", (*call).getConsumers},
	{"GET", "/ingestion", (*call).getIngestion},
	{"PATCH", "/ingestion", (*call).patchIngestion},
	{"GET", "/db/backup", (*call).backup},

	{"GET", "/pds/tiers", (*call).getTiers},
	{"PUT", "/pds/tiers", (*call).putTier},
	{"DELETE", "/pds/tiers", (*call).deleteTier},
	{"GET", "/pds/rate-tiers", func(c *call) error { return httpio.OK(c.w, c.engine.Ingest.Tiers()) }},
	{"GET", "/pds/limits", func(c *call) error { return httpio.OK(c.w, c.engine.Ingest.Limits()) }},
	{"PUT", "/pds/limits", (*call).putLimit},
	{"DELETE", "/pds/limits", (*call).deleteLimit},
	{"GET", "/pds/banned", (*call).getBans},
	{"PUT", "/pds/banned", (*call).changeBan},
	{"DELETE", "/pds/banned", (*call).changeBan},

	{"GET", "/firehose/sources", (*call).listSources},
	{"GET", "/firehose/source", (*call).getSource},
	{"POST", "/firehose/sources", (*call).addSource},
	{"DELETE", "/firehose/sources", (*call).removeSource},
	{"DELETE", "/firehose/cursors", (*call).resetCursor},

	{"GET", "/takedowns", (*call).getTakedowns},
	{"PUT", "/takedowns", (*call).changeTakedown},
	{"DELETE", "/takedowns", (*call).changeTakedown},
	{"GET", "/repos", (*call).listRepos},
	{"GET", repoPath, (*call).getRepo},
	{"DELETE", revPath, (*call).resetRev},

	{"PUT", "/repos", indexed(eachRepo((*index.Index).Track))},
	{"DELETE", "/repos", indexed(eachRepo((*index.Index).Untrack))},
	{"POST", "/repos/resync", indexed(eachRepo((*index.Index).Resync))},
	{"GET", "/index/collections", indexed((*call).getCollections)},
	{"GET", "/index/accounts", indexed((*call).getCollectionAccounts)},
	{"GET", "/index/records", indexed((*call).getRecords)},
	{"GET", "/filter", indexed((*call).getFilter)},
	{"PATCH", "/filter", indexed((*call).patchFilter)},
	{"GET", "/crawler/sources", indexed(func(c *call) error { return httpio.OK(c.w, c.crawler.Sources()) })},
	{"POST", "/crawler/sources", indexed((*call).addCrawlSource)},
	{"DELETE", "/crawler/sources", indexed((*call).removeCrawlSource)},
	{"DELETE", "/crawler/cursors", indexed((*call).resetCrawlCursors)},
}

func (c *call) getConsumers() error {
	return httpio.OK(c.w, append(c.engine.Streams.Consumers(), c.engine.Streams.Channels.Describe()...))
}

func indexed(serve func(*call) error) func(*call) error {
	return func(c *call) error {
		if c.index, c.crawler = c.engine.Index(); c.index == nil {
			return api.Conflict("this route needs an index block in the hydrant configuration")
		}
		return serve(c)
	}
}

// Browsers resend Basic credentials and client certificates to any page that asks.
var sameOrigin = http.NewCrossOriginProtection()

// Serve answers a request made by user.
func Serve(e *engine.Engine, w http.ResponseWriter, r *http.Request, user string) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Content-Security-Policy", contentSecurityPolicy)
	w.Header().Set("Referrer-Policy", "no-referrer")
	path, table, fail := "/"+strings.Trim(r.URL.Path, "/"), routes, httpio.Fail
	// indigo's clients always send the prefix, which is still there if the handler is at a site's root.
	if rest := strings.TrimPrefix(path, "/admin"); slices.ContainsFunc(indigoRoutes, func(rt route) bool { return rt.path == rest }) {
		path, table, fail = rest, indigoRoutes, failAsIndigo
	}
	c := &call{engine: e, w: w, r: r, input: excerpt(r.URL.RawQuery)}
	if err := c.dispatch(table, path); err != nil {
		fail(w, err)
	} else if r.Method != http.MethodGet && r.Method != http.MethodHead {
		e.Log.Info("admin change", zap.String("user", user), zap.String("method", r.Method), zap.String("path", r.URL.Path), zap.String("input", c.input))
	}
}

func (c *call) dispatch(table []route, path string) (err error) {
	if sameOrigin.Check(c.r) != nil {
		return api.Errorf(http.StatusForbidden, "Forbidden", "a page on another origin may not write here")
	}
	if c.query, err = httpio.Query(c.r); err != nil {
		return err
	}
	method := c.r.Method
	if method == http.MethodHead {
		method = http.MethodGet
	}
	if name, ok := strings.CutPrefix(path, "/assets/"); ok && method == http.MethodGet {
		return c.asset(name)
	}
	if rest, ok := strings.CutPrefix(path, "/repos/"); ok && rest != "resync" {
		if path = repoPath; strings.HasSuffix(rest, "/rev") {
			path = revPath
		}
	}
	var allowed []string
	for _, rt := range table {
		if rt.path == path && rt.method == method {
			return rt.serve(c)
		}
		if rt.path == path {
			allowed = append(allowed, rt.method)
		}
	}
	if allowed != nil {
		return httpio.WrongMethod(c.w, allowed...)
	}
	return api.NotFound("no admin route is %.80q; under a path prefix, mount hydrant_admin with handle_path", path)
}

// body reads the request's body, and notes it for the log.
func (c *call) body(limit int64) ([]byte, error) {
	body, err := httpio.Body(c.w, c.r, limit)
	if len(body) > 0 {
		c.input = excerpt(body)
	}
	return body, err
}

func excerpt[Text string | []byte](text Text) string { return string(text[:min(len(text), 500)]) }

// input decodes a write's fields. A DELETE without a body takes them from the query.
func input[T any](c *call) (fields T, err error) {
	body, err := c.body(httpio.MaxBody)
	if err != nil {
		return fields, err
	}
	if len(body) == 0 && c.r.Method == http.MethodDelete {
		single := map[string]string{}
		for name := range c.query {
			single[name] = c.query.Get(name)
		}
		if body, err = json.Marshal(single); err != nil {
			return fields, err
		}
	}
	if len(body) == 0 {
		return fields, api.Invalid("the request needs a JSON body")
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&fields); err != nil {
		return fields, api.Invalid("%s", explain(err))
	}
	if decoder.InputOffset() < int64(len(body)) {
		return fields, api.Invalid("the body must be one JSON object")
	}
	return fields, nil
}

// explain words a JSON error without Go's type names.
func explain(err error) string {
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return cmp.Or(e.Field, "the input") + " may not be a JSON " + e.Value
	}
	return "bad JSON: " + strings.TrimPrefix(err.Error(), "json: ")
}

// done acknowledges a write that has nothing to return.
func (c *call) done(err error) error {
	if err != nil {
		return err
	}
	return httpio.OK(c.w, struct{}{})
}
