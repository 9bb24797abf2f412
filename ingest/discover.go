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
	known, err := in.wakeOrCheck(e)
	switch elsewhere := in.readElsewhere(ctx, e.Host); {
	case known || elsewhere != nil:
		return in.passOnWake(ctx, e.Host, elsewhere)
	case err != nil:
		return err
	}
	if err := in.checkPDS(ctx, e); err != nil {
		return err
	}

	in.editMu.Lock()
	defer in.editMu.Unlock()
	if known, err := in.wakeOrCheck(e); known || err != nil {
		return err
	}
	return in.deps.Write(ctx, sourceSetting.Set(e.String(), storedSource{IsPDS: true, By: byRequest, At: time.Now().Unix()}))
}

// readElsewhere describes a host that only an edge's cluster can tell of, or is nil.
func (in *Ingester) readElsewhere(ctx context.Context, host string) *api.Host {
	if !in.IsEdge() || in.Banned(host) {
		return nil
	}
	return in.deps.ClusterHost(ctx, host)
}

// passOnWake lifts a Disconnect, and has the other nodes dial a host that is not being read.
func (in *Ingester) passOnWake(ctx context.Context, host string, elsewhere *api.Host) error {
	read := elsewhere != nil && (elsewhere.Status == api.HostActive || elsewhere.Status == api.HostThrottled)
	for _, s := range in.all().on(host) {
		if s.disconnected.Load() {
			return in.Reconnect(ctx, host)
		}
		s.update(func() { read = read || s.health.connected })
	}
	if read || !in.config.Load().Shared || !in.wakes.Allow(host) {
		return nil
	}
	if err := in.Reconnect(ctx, host); in.IsEdge() {
		return err
	}
	return nil // this node is dialling, and the others keep probing
}

// applyRequested adds a host that requestCrawl brought, and counts it against the day's intake.
func (in *Ingester) applyRequested(e endpoint.Endpoint, stored *storedSource) error {
	l := listing{stored: stored}
	if s := in.sources[e]; s != nil {
		if before := s.listing.stored; before != nil && (before.By == bySeed || before.By == stored.By && before.At == stored.At) {
			return nil
		}
		l.configured = s.listing.configured
	}
	admitted, err := in.admittedToday()
	if err != nil {
		return err
	}
	admitted = slices.Sorted(slices.Values(append(admitted, stored.At)))
	found := map[endpoint.Endpoint]listing{e: l}
	if err := in.storeDiscovered(found, func(tx *store.Tx) { storedAdmissions.Put(tx, admissionsKey, admitted) }); err != nil {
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
