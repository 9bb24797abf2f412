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
		page, hosts := api.HostPage{Hosts: []api.Host{}}, c.hosts.all()
		from, _ := findHost(hosts, after+"\x00")
		for _, host := range hosts[from:] {
			if len(page.Hosts) == limit {
				page.Cursor = cursorAfter(page.Hosts[limit-1].Hostname)
				break
			}
			host.Reason = ""
			page.Hosts = append(page.Hosts, host)
		}
		return page, nil
	})
}

func (c *call) getHostStatus() error {
	e, err := httpio.Endpoint("hostname", c.Query.Get("hostname"))
	if err != nil {
		return err
	}
	hosts := c.hosts.all()
	if i, found := findHost(hosts, e.Host); found {
		return httpio.OK(c.W, hosts[i])
	}
	if c.engine.Ingest.Banned(e.Host) {
		return httpio.OK(c.W, api.Host{Hostname: e.Host, Status: api.HostBanned, Reason: "banned on this relay"})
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
	c.hosts.admit(e.Host)
	return httpio.OK(c.W, struct{}{})
}

// context ends with the request, or when shutdown begins.
func (c *call) context() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(c.R.Context())
	stop := context.AfterFunc(c.engine.Draining(), cancel)
	return ctx, func() { stop(); cancel() }
}
