package xrpc

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
)

func (c *call) listHosts() error {
	after, limit, err := c.page(200, 1000)
	if err != nil {
		return err
	}
	return inTurn(c, func() (api.HostPage, error) {
		return asking(c, func(ctx context.Context) (api.HostPage, error) {
			hosts, until, err := c.engine.ListHosts(ctx, after, limit)
			return api.HostPage{Paged: api.Paged{Cursor: cursorAfter(until)}, Hosts: hosts}, err
		})
	})
}

func (c *call) getHostStatus() error {
	e, err := httpio.Endpoint("hostname", c.Query.Get("hostname"))
	if err != nil {
		return err
	}
	host, err := asking(c, func(ctx context.Context) (*api.Host, error) { return c.engine.Host(ctx, e.Host) })
	if err != nil {
		return err
	}
	if host != nil {
		return httpio.OK(c.W, host)
	}
	return api.Errorf(http.StatusNotFound, "HostNotFound", "this relay does not read %s", e.Host)
}

func (c *call) requestCrawl() error {
	if !c.crawls.Allow(c.Client) {
		return c.tooMany()
	}
	body, err := httpio.Body(c.W, c.R, httpio.MaxBody)
	if err != nil {
		return err
	}
	var input struct {
		Hostname string `json:"hostname"`
	}
	if err := json.Unmarshal(body, &input); err != nil {
		return api.Invalid("the body must be JSON with a hostname: %v", err)
	}
	e, err := httpio.Endpoint("hostname", input.Hostname)
	if err != nil {
		return err
	}
	if e.Prefix != "" {
		return api.Invalid("hostname may not have a path")
	}
	ctx, cancel := c.context()
	defer cancel()
	if err := c.engine.Ingest.RequestCrawl(ctx, e); err != nil {
		return err
	}
	c.engine.HostAdded(e.Host)
	return httpio.OK(c.W, struct{}{})
}

// context ends with the request, or when shutdown begins.
func (c *call) context() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(c.R.Context())
	stop := context.AfterFunc(c.engine.Draining(), cancel)
	return ctx, func() { stop(); cancel() }
}
