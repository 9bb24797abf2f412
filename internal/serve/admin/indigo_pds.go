package admin

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// maxExact is the largest integer that JavaScript reads exactly. It bounds an ID, and stands for no account limit.
const maxExact = 1<<53 - 1

// indigoHost is an item of /pds/list.
type indigoHost struct {
	ID                              uint64
	CreatedAt                       time.Time
	Host                            string
	SSL, Registered, Blocked        bool
	Cursor                          int64
	CrawlRateLimit                  float64
	RepoCount, RepoLimit, UserCount int64

	HasActiveConnection        bool
	EventsSeenSinceStartup     int64
	AccountLimitAlertsSilenced bool
	AccountLimitAlertState     string

	PerSecondEventRate, PerHourEventRate, PerDayEventRate indigoRate
}

// indigoRate is a budget of Max events in Window seconds. Max is -1 where none is being applied.
type indigoRate struct{ Max, Window float64 }

func newIndigoHost(d *ingest.Detail) indigoHost {
	rate := func(budget float64, window time.Duration) indigoRate {
		if !d.Connected || budget == 0 {
			budget = -1
		}
		return indigoRate{budget, window.Seconds()}
	}
	h := indigoHost{
		ID: uint64(endpoint.IDOf(d.Host)) & maxExact, CreatedAt: d.Added.UTC(), Host: d.Host, SSL: d.Endpoint.TLS,
		Registered: d.Status != api.HostBanned && d.Status != api.HostOffline, Blocked: d.Status == api.HostBanned,
		Cursor:    *cmp.Or(d.Cursor, new(int64(-1))),
		RepoCount: d.Stats.Accounts, UserCount: d.Stats.Accounts, RepoLimit: *cmp.Or(d.Stats.AccountLimit, new(int64(maxExact))),

		HasActiveConnection: d.Connected, EventsSeenSinceStartup: d.Stats.Received,
		AccountLimitAlertsSilenced: d.Quiet, AccountLimitAlertState: "ok",

		PerSecondEventRate: rate(d.Budgets.PerSecond(d.Stats.Accounts), time.Second),
		PerHourEventRate:   rate(float64(d.Budgets.PerHour), time.Hour),
		PerDayEventRate:    rate(float64(d.Budgets.PerDay), 24*time.Hour),
	}
	if d.NearLimit && !d.Quiet {
		h.AccountLimitAlertState = "warning"
	}
	return h
}

func (c *call) listPDSes() error {
	hosts := []indigoHost{}
	for _, d := range c.engine.Ingest.Details() {
		hosts = append(hosts, newIndigoHost(&d))
	}
	return httpio.OK(c.w, hosts)
}

func (c *call) requestCrawl() error {
	in, err := looseInput[struct {
		Hostname string `json:"hostname"`
	}](c)
	if err != nil {
		return err
	}
	e, err := httpio.Endpoint("hostname", in.Hostname)
	if err != nil {
		return xrpcError{api.Errorf(http.StatusBadRequest, "BadRequest", "%v", err)}
	}
	for _, ban := range c.engine.Ingest.Bans() {
		if domain, ok := domainOf(ban); ok && (ban.Match(e.Host) || endpoint.Glob(domain).Match(e.Host) && c.engine.Ingest.Banned(e.Host)) {
			return xrpcError{api.Errorf(http.StatusUnauthorized, "DomainBan", "the domain %s is banned", domain)}
		}
	}
	e.Prefix = ""
	err = c.engine.Ingest.AddPDS(c.r.Context(), e)
	switch refusal, refused := errors.AsType[*api.Error](err); {
	case err == nil:
		c.w.WriteHeader(http.StatusOK)
		return nil
	case refused && refusal.Status == http.StatusBadRequest:
		return xrpcError{err}
	case c.engine.Ingest.Banned(e.Host):
		return as500(err)
	}
	return err
}

func (c *call) requireSource(host string) error {
	if len(c.engine.Ingest.Sources(host)) == 0 && !c.engine.Ingest.IsEdge() {
		return api.NotFound("unknown host: %s is not a source", host)
	}
	return nil
}

func (c *call) block() error {
	e, err := httpio.Endpoint("host", c.query.Get("host"))
	if err != nil {
		return err
	}
	if err := c.requireSource(e.Host); err != nil {
		return fmt.Errorf("%w; PUT /pds/banned bans any host", as500(err))
	}
	return c.succeeded(c.engine.Ingest.Ban(c.r.Context(), endpoint.Glob(e.Host)))
}

func (c *call) unblock() error {
	e, err := httpio.Endpoint("host", c.query.Get("host"))
	if err != nil {
		return err
	}
	ban := endpoint.Glob(e.Host)
	if err := c.requireSource(e.Host); err != nil && !slices.Contains(c.engine.Ingest.Bans(), ban) {
		return as500(err)
	}
	if err = c.engine.Ingest.Unban(c.r.Context(), ban); err == nil {
		err = c.engine.Ingest.Reconnect(c.r.Context(), e.Host)
	}
	return c.succeeded(err)
}

func (c *call) changeLimits() error {
	in, err := looseInput[struct {
		Host  string `json:"host"`
		Limit *int64 `json:"repo_limit"`
		Quiet *bool  `json:"account_limit_alerts_silenced"`
	}](c)
	if err != nil {
		return err
	}
	e, err := httpio.Endpoint("host", in.Host)
	if err != nil {
		return err
	}
	if in.Limit == nil && in.Quiet == nil {
		return api.Invalid("missing repo_limit or account_limit_alerts_silenced parameter")
	}
	if err := c.requireSource(e.Host); err != nil {
		return err
	}
	if err := c.engine.Ingest.SetLimit(c.r.Context(), e.Host, in.Limit, in.Quiet); err != nil {
		return as500(err)
	}
	return c.succeeded(nil)
}
