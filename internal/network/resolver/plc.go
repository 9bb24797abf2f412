package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"sync"
	"time"

	indigo "github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// canary is a DID that nobody has. A directory that says so is up.
const canary syntax.DID = "did:plc:aaaaaaaaaaaaaaaaaaaaaaaa"

// directory is one PLC server. While it is down, look-ups fail without reaching it.
type directory struct {
	*Resolver
	server endpoint.Endpoint

	mu        sync.Mutex
	outages   int
	downUntil time.Time
	cause     error
}

// fetchPLC tries each directory. Any may be a replica that lags, so a later one
// is asked even after a 404, and a 404 is no answer if an earlier one gave none.
func (r *Resolver) fetchPLC(ctx context.Context, did syntax.DID) (*indigo.DIDDocument, error) {
	var notFound, failed, outage error
	for _, d := range *r.directories.Load() {
		doc, err := d.fetch(ctx, did)
		switch {
		case err == nil || outbound.StatusOf(err).Code == http.StatusGone:
			return doc, err
		case errors.Is(err, ErrNotFound) && cmp.Or(failed, outage) != nil:
			failed = fmt.Errorf("%s does not know the DID, and an earlier directory does not answer", d.server.Host)
		case errors.Is(err, ErrNotFound):
			notFound = err
		case errors.Is(err, ErrOutage):
			outage = err
		default:
			failed = err
		}
	}
	return nil, cmp.Or(notFound, failed, outage, ErrOutage)
}

func (d *directory) fetch(ctx context.Context, did syntax.DID) (*indigo.DIDDocument, error) {
	if err := d.down(); err != nil {
		return nil, err
	}
	doc, err := d.get(ctx, did)
	if err == nil || errors.Is(err, ErrNotFound) {
		d.markUp()
		return doc, err
	}
	if outbound.StatusOf(err).Code != http.StatusTooManyRequests && d.down() == nil {
		if _, probe := d.get(ctx, canary); errors.Is(probe, ErrNotFound) {
			return nil, err
		}
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return nil, d.markDown(err)
}

func (d *directory) get(ctx context.Context, did syntax.DID) (*indigo.DIDDocument, error) {
	return d.fetchDocument(ctx, d.server.HTTP()+"/"+url.PathEscape(string(did)), did)
}

func (d *directory) down() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if time.Now().Before(d.downUntil) {
		return d.cause
	}
	return nil
}

func (d *directory) markDown(err error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if now := time.Now(); !now.Before(d.downUntil) {
		if d.outages++; d.outages == 1 {
			d.log.Warn("a PLC directory is unavailable; accounts that need a look-up wait", zap.String("url", d.server.HTTP()), zap.Error(err))
		}
		pause := task.Backoff(d.outages, d.timing.Retry, 10*d.timing.Retry)
		d.downUntil = now.Add(max(pause, outbound.StatusOf(err).RetryAfter))
	}
	d.cause = fmt.Errorf("%w: %w", ErrOutage, err)
	return d.cause
}

func (d *directory) markUp() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.outages > 0 && !time.Now().Before(d.downUntil) {
		d.log.Info("a PLC directory is answering again", zap.String("url", d.server.HTTP()))
		d.outages = 0
	}
}
