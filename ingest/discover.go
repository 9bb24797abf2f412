package ingest

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// maxSources bounds what seeding and requestCrawl can add.
const maxSources = 50_000

// storedAdmissions holds, under one key, the times at which requestCrawl added
// hosts in the last day. Removing a host does not give its place back.
const (
	storedAdmissions store.Table[[]int64] = "admissions"
	admissionsKey    string               = "request_crawl"
)

// RequestCrawl wakes a known host, or adds a new one that proves to be a PDS.
func (in *Ingester) RequestCrawl(ctx context.Context, e endpoint.Endpoint) error {
	if known, err := in.wakeOrCheck(e); known || err != nil {
		if known && slices.ContainsFunc(in.all().on(e.Host), func(s *source) bool { return s.disconnected.Load() }) {
			in.Reconnect(e.Host)
		}
		return err
	}
	if err := in.checkPDS(ctx, e); err != nil {
		return err
	}

	in.changeMu.Lock()
	defer in.changeMu.Unlock()
	if known, err := in.wakeOrCheck(e); known || err != nil {
		return err
	}
	admitted, err := in.admittedToday()
	if err != nil {
		return err
	}
	now := time.Now().Unix()
	found := map[endpoint.Endpoint]listing{e: {stored: &storedSource{IsPDS: true, By: byRequest, At: now}}}
	if err := in.storeDiscovered(found, func(tx *store.Tx) { storedAdmissions.Put(tx, admissionsKey, append(admitted, now)) }); err != nil {
		return err
	}
	in.relist(found)
	return nil
}

// checkPDS refuses a host that may not be dialled, or does not answer as a PDS.
func (in *Ingester) checkPDS(ctx context.Context, e endpoint.Endpoint) error {
	err := in.deps.Client.Check(e)
	if err == nil {
		err = in.deps.Client.CheckPDS(ctx, e)
	}
	switch {
	case errors.Is(err, outbound.ErrRefused):
		return api.Invalid("%s must be a public host with TLS", e.Host)
	case errors.Is(err, outbound.ErrRelay):
		return api.Invalid("%s is a relay, not a PDS", e.Host)
	case err != nil:
		return api.Errorf(http.StatusBadRequest, "HostNotFound", "%s does not answer as a PDS: %s", e.Host, api.NewFailure("", err.Error()).Detail)
	}
	return nil
}

// wakeOrCheck wakes the host if it is known, and otherwise says whether a new one may be added.
func (in *Ingester) wakeOrCheck(e endpoint.Endpoint) (known bool, err error) {
	if in.Banned(e.Host) {
		return false, api.Errorf(http.StatusBadRequest, "HostBanned", "%s is banned on this relay", e.Host)
	}
	sources := in.all()
	for _, s := range sources.on(e.Host) {
		s.wake.Ring()
		known = true
	}
	if known {
		return true, nil
	}
	intake := in.Intake()
	if !intake.Open || len(sources) >= maxSources {
		return false, api.Errorf(http.StatusForbidden, "Forbidden", "this relay takes no new hosts by requestCrawl")
	}
	admitted, err := in.admittedToday()
	if err == nil && int64(len(admitted)) >= intake.PerDay {
		err = api.Errorf(http.StatusTooManyRequests, "RateLimitExceeded", "this relay takes %d new hosts a day; try again later", intake.PerDay)
	}
	return false, err
}

func (in *Ingester) admittedToday() ([]int64, error) {
	times, err := storedAdmissions.Load(in.deps.DB, admissionsKey)
	for len(times) > 0 && time.Since(time.Unix(times[0], 0)) > 24*time.Hour {
		times = times[1:]
	}
	return times, err
}

// storeDiscovered stores sources, together with the progress that found them.
func (in *Ingester) storeDiscovered(found map[endpoint.Endpoint]listing, progress func(*store.Tx)) error {
	return in.deps.DB.Update(func(tx *store.Tx) error {
		for e, l := range found {
			storedSources.Put(tx, e.String(), *l.stored)
		}
		progress(tx)
		return nil
	})
}
