package xrpc

import (
	"bytes"
	"context"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"regexp"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
)

var syncMethod = regexp.MustCompile(`^/xrpc/com\.atproto\.sync\.[a-zA-Z]+$`)

// passUpstream lets a mirror's upstream answer.
func (c *call) passUpstream() error {
	upstream, ok := c.engine.Options().Upstream()
	if !ok {
		return api.Errorf(http.StatusNotImplemented, "MethodNotImplemented", "an edge node serves only the streams; ask an ingest node")
	}
	if c.R.Method != http.MethodGet && c.R.Method != http.MethodHead && c.R.Method != http.MethodPost {
		return httpio.WrongMethod(c.W, http.MethodGet, http.MethodPost)
	}
	for _, did := range c.Query["did"] {
		if !c.engine.Journal.Accounts.IsTakenDown(syntax.DID(did)) {
			continue
		}
		if c.R.URL.Path == syncPrefix+"getRepoStatus" {
			return httpio.OK(c.W, api.RepoStatus{DID: did, Status: api.StatusTakenDown})
		}
		return api.RepoError(did, api.StatusTakenDown)
	}
	if !c.passing.enter(c.Client) {
		return c.tooMany()
	}
	defer c.passing.leave(c.Client)
	body, err := httpio.Body(c.W, c.R, httpio.MaxBody)
	if err != nil {
		return err
	}
	target, err := url.Parse(upstream.HTTP() + c.R.URL.Path)
	if err != nil {
		return err
	}
	target.RawQuery = c.R.URL.RawQuery

	ctx, cancel := context.WithCancel(c.R.Context())
	defer cancel()
	defer httpio.Interrupt(c.engine.Draining(), c.W, cancel)()
	unanswered := time.AfterFunc(3*c.engine.Timing.Request, cancel)
	defer unanswered.Stop()
	proxy := httputil.ReverseProxy{
		Transport: c.engine.Client,
		ErrorLog:  log.New(io.Discard, "", 0),
		Rewrite: func(r *httputil.ProxyRequest) {
			// Credentials meant for this site must not reach another.
			header := http.Header{"User-Agent": {outbound.Agent}}
			for _, name := range []string{"Accept", "Accept-Encoding", "Content-Type"} {
				if value := r.In.Header.Get(name); value != "" {
					header.Set(name, value)
				}
			}
			r.Out.URL, r.Out.Host, r.Out.Header = target, "", header
			r.Out.Body, r.Out.ContentLength, r.Out.TransferEncoding = nil, int64(len(body)), nil
			if len(body) > 0 {
				r.Out.Body = io.NopCloser(bytes.NewReader(body))
			}
		},
		ModifyResponse: func(resp *http.Response) error {
			unanswered.Stop()
			for _, name := range []string{"Server", "Access-Control-Allow-Origin", "Set-Cookie", "Alt-Svc", "Strict-Transport-Security"} {
				resp.Header.Del(name)
			}
			// The upstream's content must not run as this site, which may also serve the dashboard.
			resp.Header.Set("Content-Security-Policy", "default-src 'none'; sandbox")
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) {
			httpio.Fail(w, api.Errorf(http.StatusBadGateway, "UpstreamFailure", "this mirror's upstream does not answer"))
		},
	}
	proxy.ServeHTTP(c.W, c.R.WithContext(ctx))
	return nil
}
