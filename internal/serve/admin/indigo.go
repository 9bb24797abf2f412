package admin

import (
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
)

// indigoRoutes are the admin routes of indigo's relay. They give its shapes and
// its statuses, even where that is a 500 for a bad parameter.
var indigoRoutes = []route{
	{"GET", "/subs/getUpstreamConns", (*call).upstreamConns},
	{"POST", "/subs/killUpstream", (*call).killUpstream},
	{"GET", "/subs/getEnabled", (*call).getEnabled},
	{"POST", "/subs/setEnabled", (*call).setEnabled},
	{"GET", "/subs/perDayLimit", (*call).perDayLimit},
	{"POST", "/subs/setPerDayLimit", (*call).setPerDayLimit},
	{"GET", "/subs/listDomainBans", (*call).listDomainBans},
	{"POST", "/subs/banDomain", func(c *call) error { return c.changeDomainBan(c.engine.Ingest.Ban) }},
	{"POST", "/subs/unbanDomain", func(c *call) error { return c.changeDomainBan(c.engine.Ingest.Unban) }},

	{"GET", "/repo/takedowns", (*call).pageOfTakedowns},
	{"POST", "/repo/takeDown", func(c *call) error { return c.takeDownKnown(true) }},
	{"POST", "/repo/reverseTakedown", func(c *call) error { return c.takeDownKnown(false) }},

	{"GET", "/pds/list", (*call).listPDSes},
	{"POST", "/pds/requestCrawl", (*call).requestCrawl},
	{"POST", "/pds/block", (*call).block},
	{"POST", "/pds/unblock", (*call).unblock},
	{"POST", "/pds/changeLimits", (*call).changeLimits},

	{"GET", "/consumers/list", (*call).listConsumers},
	{"POST", "/alerts/accountLimitSent", (*call).alertSent},
}

// indigoError is an error in indigo's shape, whose one field is the text.
type indigoError struct {
	Text string `json:"error"`
}

// xrpcError is an error that indigo gives in XRPC's shape, which is also ours.
type xrpcError struct{ error }

func failAsIndigo(w http.ResponseWriter, err error) {
	if e, ok := errors.AsType[xrpcError](err); ok {
		httpio.Fail(w, e.error)
		return
	}
	status := http.StatusInternalServerError
	if e, ok := errors.AsType[*api.Error](err); ok {
		status = e.Status
	}
	_ = httpio.Reply(w, status, indigoError{err.Error()}) // a string always encodes
}

// as500 gives a refusal the status that indigo has for it. A cluster's outage, which indigo cannot have, keeps its own.
func as500(err error) error {
	if e, ok := errors.AsType[*api.Error](err); ok && e.Status == http.StatusServiceUnavailable {
		return err
	}
	return errors.New(err.Error())
}

// looseInput decodes a body as indigo does: it may be empty, names match in any case, and unknown ones are ignored.
func looseInput[T any](c *call) (fields T, err error) {
	body, err := c.body(httpio.MaxBody)
	if err != nil || len(body) == 0 {
		return fields, err
	}
	if err := json.Unmarshal(body, &fields); err != nil {
		return fields, api.Invalid("invalid body: %s", explain(err))
	}
	return fields, nil
}

func (c *call) succeeded(err error) error {
	if err != nil {
		return err
	}
	return httpio.OK(c.w, struct {
		Success string `json:"success"`
	}{"true"})
}

const takedownsPerPage = 500

// pageOfTakedowns gives the last DID as its cursor, since goat cannot read
// indigo's own, which is a number. A number is taken as how many to skip.
func (c *call) pageOfTakedowns() error {
	dids, cursor := c.engine.Journal.Accounts.AllTakenDown(), c.query.Get("cursor")
	if skip, err := strconv.Atoi(cursor); err == nil || cursor == "" {
		dids = dids[min(max(skip, 0), len(dids)):]
	} else if after, err := syntax.ParseDID(cursor); err == nil {
		dids = slices.DeleteFunc(dids, func(did syntax.DID) bool { return did <= after })
	} else {
		return api.Invalid("invalid cursor param")
	}
	page := struct {
		DIDs   []syntax.DID `json:"dids"`
		Cursor syntax.DID   `json:"cursor,omitempty"`
	}{DIDs: append([]syntax.DID{}, dids[:min(len(dids), takedownsPerPage)]...)}
	if len(dids) > takedownsPerPage {
		page.Cursor = dids[takedownsPerPage-1]
	}
	return httpio.OK(c.w, page)
}

func (c *call) takeDownKnown(down bool) error {
	in, err := looseInput[struct {
		DID *string `json:"did"`
	}](c)
	if err != nil {
		return err
	}
	if in.DID == nil {
		return api.Invalid("must specify DID parameter in body")
	}
	did, err := httpio.DID("did", *in.DID)
	if err != nil {
		return as500(err)
	}
	// A mirror knows of no account, and a cluster's node only of its shard's, but they can withhold any.
	if o := c.engine.Options(); !o.Sources.IsMirror && (!o.Shared() || o.Shard.Has(did)) {
		if _, err := c.engine.Repo(did); err != nil {
			return err
		}
	}
	return c.succeeded(c.engine.TakeDown(c.r.Context(), did, down))
}

type indigoConsumer struct {
	ID             int64     `json:"id"`
	RemoteAddr     string    `json:"remote_addr"`
	UserAgent      string    `json:"user_agent"`
	EventsConsumed int64     `json:"events_consumed"`
	ConnectedAt    time.Time `json:"connected_at"`
}

func (c *call) listConsumers() error {
	consumers := []indigoConsumer{}
	for _, one := range c.engine.Streams.Consumers() {
		consumers = append(consumers, indigoConsumer{one.ID, one.Address, one.UserAgent, one.Sent, time.Unix(one.ConnectedAt, 0).UTC()})
	}
	return httpio.OK(c.w, consumers)
}

// alertSent acknowledges a sibling's word that it has alerted its operator.
// Notices here are not shared, so it only goes to the log.
func (c *call) alertSent() error {
	in, err := looseInput[struct {
		Hostname string `json:"hostname"`
	}](c)
	if err == nil {
		_, err = httpio.Endpoint("hostname", in.Hostname)
	}
	return c.succeeded(err)
}
