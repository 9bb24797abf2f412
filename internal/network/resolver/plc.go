package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// canary is a DID that nobody has. A directory that says so is up.
const canary syntax.DID = "did:plc:aaaaaaaaaaaaaaaaaaaaaaaa"

// directory is one PLC server. While it is down, look-ups fail without reaching it.
type directory struct {
	*Resolver
	server endpoint.Endpoint
	pace   *pace

	mu        sync.Mutex
	outages   int
	downUntil time.Time
	cause     error
}

func newDirectory(r *Resolver, server endpoint.Endpoint, perSecond int) *directory {
	return &directory{Resolver: r, server: server, pace: newPace(perSecond, r.timing.Retry)}
}

// staleness is how likely a document is to come from a replica that lags.
type staleness uint8

const (
	noDoubt staleness = iota
	unchanged
	wasReplaced
)

// fetchPLC tries each directory. Any may be a replica that lags, so a later one
// is asked even after a 404 or a document that may be stale, and a 404 is no
// answer while another directory gives none.
func (r *Resolver) fetchPLC(ctx context.Context, did syntax.DID, paid *directory, stale func(*identity.Identity) staleness) (identity.Identity, error) {
	var (
		doubted                  []identity.Identity
		notFound, failed, outage error
	)
	for _, d := range *r.directories.Load() {
		id, err := d.fetch(ctx, did, d == paid)
		switch {
		case err == nil && stale(&id) != noDoubt:
			doubted = append(doubted, id)
		case err == nil || outbound.StatusOf(err).Code == http.StatusGone:
			return id, err
		case errors.Is(err, ErrNotFound):
			notFound = err
		case errors.Is(err, ErrOutage):
			outage = err
		default:
			failed = err
		}
	}
	switch {
	// One that answers 429 is there, so it is worth waiting for as long as it takes.
	case outbound.StatusOf(outage).Code == http.StatusTooManyRequests:
		return identity.Identity{}, outage
	case len(doubted) > 0:
		return slices.MinFunc(doubted, func(a, b identity.Identity) int { return cmp.Compare(stale(&a), stale(&b)) }), nil
	case notFound != nil && cmp.Or(failed, outage) != nil:
		return identity.Identity{}, errors.New("one directory does not know the DID, and another does not answer")
	}
	return identity.Identity{}, cmp.Or(notFound, failed, outage, ErrOutage)
}

func (d *directory) fetch(ctx context.Context, did syntax.DID, paid bool) (id identity.Identity, err error) {
	if err = d.down(); err == nil && !paid {
		err = d.pace.wait(ctx)
	}
	if err != nil {
		return id, err
	}
	id, err = d.get(ctx, did)
	status := outbound.StatusOf(err)
	refused := status.Code == http.StatusTooManyRequests
	switch d.pace.note(refused); {
	case err == nil || errors.Is(err, ErrNotFound):
		d.markUp()
		return id, err
	case refused && status.RetryAfter == 0:
		return id, fmt.Errorf("%w: %w", ErrOutage, err)
	case !refused && d.down() == nil && d.pace.wait(ctx) == nil:
		if _, probe := d.get(ctx, canary); errors.Is(probe, ErrNotFound) {
			return id, err
		}
	}
	if ctx.Err() != nil {
		return id, ctx.Err()
	}
	return id, d.markDown(err)
}

func (d *directory) get(ctx context.Context, did syntax.DID) (identity.Identity, error) {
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
