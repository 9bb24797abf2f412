package admin

import (
	"net/http"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

type hostInput struct {
	Host string `json:"host"`
}

func (c *call) getTiers() error {
	return httpio.OK(c.w, struct {
		Assignments []api.Assignment      `json:"assignments"`
		RateTiers   map[string]tiers.Tier `json:"rate_tiers"`
	}{c.engine.Ingest.Assignments(), c.engine.Ingest.Tiers()})
}

func (c *call) putTier() error {
	in, err := input[api.Assignment](c)
	if err != nil {
		return err
	}
	e, err := httpio.Endpoint("host", in.Host)
	if err != nil {
		return err
	}
	return c.done(c.engine.Ingest.Assign(c.r.Context(), e.Host, in.Tier))
}

func (c *call) deleteTier() error {
	in, err := input[hostInput](c)
	if err != nil {
		return err
	}
	e, err := httpio.Endpoint("host", in.Host)
	if err != nil {
		return err
	}
	return c.done(c.engine.Ingest.Unassign(c.r.Context(), e.Host))
}

func (c *call) putLimit() error {
	in, err := input[struct {
		Host         string `json:"host"`
		AccountLimit *int64 `json:"account_limit"`
		Quiet        *bool  `json:"quiet"`
	}](c)
	if err != nil {
		return err
	}
	if in.AccountLimit == nil && in.Quiet == nil {
		return api.Invalid("account_limit or quiet is required")
	}
	return c.actOn("host", in.Host, func(e endpoint.Endpoint) error {
		return c.engine.Ingest.SetLimit(c.r.Context(), e.Host, in.AccountLimit, in.Quiet)
	})
}

func (c *call) deleteLimit() error {
	in, err := input[hostInput](c)
	if err != nil {
		return err
	}
	return c.actOn("host", in.Host, func(e endpoint.Endpoint) error {
		return c.engine.Ingest.ClearLimit(c.r.Context(), e.Host)
	})
}

func (c *call) getBans() error { return httpio.OK(c.w, c.engine.Ingest.Bans()) }

func (c *call) changeBan() error {
	in, err := input[hostInput](c)
	if err != nil {
		return err
	}
	glob, err := endpoint.ParseGlob(in.Host)
	if err != nil {
		return api.Invalid("host: %v", err)
	}
	if c.r.Method == http.MethodDelete {
		return c.done(c.engine.Ingest.Unban(c.r.Context(), glob))
	}
	return c.done(c.engine.Ingest.Ban(c.r.Context(), glob))
}
