package xrpc

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
)

// hosts lists the direct PDSes. A host with two sources appears once, as the one that is connected.
func (c *call) hosts(only string) (hosts []api.Host) {
	for _, s := range c.engine.Ingest.Sources(only) {
		if !s.IsPDS {
			continue
		}
		host := api.Host{Hostname: s.Host, Seq: s.Cursor, AccountCount: s.Stats.Accounts, Status: s.Status, Reason: s.Reason}
		if last := len(hosts) - 1; last < 0 || hosts[last].Hostname != s.Host {
			hosts = append(hosts, host)
		} else if s.Connected {
			hosts[last] = host
		}
	}
	return hosts
}

func (c *call) listHosts() error {
	after, limit, err := c.page(200, 1000)
	if err != nil {
		return err
	}
	page := api.HostPage{Hosts: []api.Host{}}
	for _, host := range c.hosts("") {
		if host.Hostname <= after {
			continue
		}
		if len(page.Hosts) == limit {
			page.Cursor = cursorAfter(page.Hosts[limit-1].Hostname)
			break
		}
		host.Reason = ""
		page.Hosts = append(page.Hosts, host)
	}
	return httpio.OK(c.W, page)
}

func (c *call) getHostStatus() error {
	e, err := httpio.Endpoint("hostname", c.Query.Get("hostname"))
	if err != nil {
		return err
	}
	if hosts := c.hosts(e.Host); len(hosts) > 0 {
		return httpio.OK(c.W, hosts[0])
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
	return httpio.OK(c.W, struct{}{})
}

// context ends with the request, or when shutdown begins.
func (c *call) context() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(c.R.Context())
	stop := context.AfterFunc(c.engine.Draining(), cancel)
	return ctx, func() { stop(); cancel() }
}
