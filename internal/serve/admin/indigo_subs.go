package admin

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

func (c *call) upstreamConns() error {
	hosts := []string{}
	for _, d := range c.engine.Ingest.Details() {
		if d.Connected {
			hosts = append(hosts, d.Host)
		}
	}
	return httpio.OK(c.w, hosts)
}

func (c *call) killUpstream() error {
	e, err := httpio.Endpoint("host", c.query.Get("host"))
	switch {
	case err != nil:
		return err
	case !c.engine.Ingest.IsEdge() && !slices.ContainsFunc(c.engine.Ingest.Sources(e.Host), func(s api.Source) bool { return s.Connected }):
		return api.Invalid("no active connection to given host")
	case strings.EqualFold(c.query.Get("block"), "true"):
		return c.succeeded(c.engine.Ingest.Ban(c.r.Context(), endpoint.Glob(e.Host)))
	}
	return c.succeeded(c.engine.Ingest.Disconnect(c.r.Context(), e.Host))
}

func (c *call) getEnabled() error {
	return httpio.OK(c.w, struct {
		Enabled bool `json:"enabled"`
	}{c.engine.Ingest.Intake().Open})
}

func (c *call) setEnabled() error {
	enabled, err := strconv.ParseBool(c.query.Get("enabled"))
	if err != nil {
		return api.Invalid("enabled must be true or false")
	}
	return c.succeeded(c.engine.Ingest.EditIntake(c.r.Context(), func(i *ingest.Intake) { i.Open = enabled }))
}

func (c *call) perDayLimit() error {
	return httpio.OK(c.w, struct {
		Limit int64 `json:"limit"`
	}{c.engine.Ingest.Intake().PerDay})
}

func (c *call) setPerDayLimit() error {
	limit, err := strconv.ParseInt(c.query.Get("limit"), 10, 64)
	if err != nil {
		return api.Invalid("limit must be a whole number")
	}
	return c.succeeded(c.engine.Ingest.EditIntake(c.r.Context(), func(i *ingest.Intake) { i.PerDay = max(limit, 0) }))
}

// subdomains begins the ban that, with one on the domain itself, makes a domain ban.
const subdomains = "*."

// domainOf returns the domain whose subdomains a ban covers, if that is all it does.
func domainOf(ban endpoint.Glob) (string, bool) {
	domain, found := strings.CutPrefix(string(ban), subdomains)
	return domain, found && !strings.ContainsAny(domain, "*?")
}

func (c *call) listDomainBans() error {
	domains := []string{}
	for _, ban := range c.engine.Ingest.Bans() {
		if domain, ok := domainOf(ban); ok {
			domains = append(domains, domain)
		}
	}
	return httpio.OK(c.w, struct {
		Domains []string `json:"banned_domains"`
	}{domains})
}

func (c *call) changeDomainBan(change func(context.Context, ...endpoint.Glob) error) error {
	in, err := looseInput[struct {
		Domain string `json:"domain"`
	}](c)
	if err != nil {
		return err
	}
	e, err := httpio.Endpoint("domain", in.Domain)
	if err != nil {
		return err
	}
	return c.succeeded(change(c.r.Context(), endpoint.Glob(e.Host), endpoint.Glob(subdomains+e.Host)))
}
