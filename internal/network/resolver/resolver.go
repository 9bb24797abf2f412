// Package resolver looks up DIDs, at PLC directories and on the web.
package resolver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	indigo "github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"
	"golang.org/x/sync/singleflight"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/identities"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

const (
	maxDocument = 64 << 10
	// Each method has its own bound, so that hanging did:web hosts cannot hold up the PLC's.
	maxLookups = 32
	// RefreshBurst is how many look-ups of one account may follow each other at once.
	RefreshBurst = 5
)

// Any other error from a look-up means to try later, and concerns that DID only.
var (
	// ErrNotFound means that the DID does not exist, or can never be resolved.
	ErrNotFound = errors.New("the DID does not resolve")
	// ErrOutage means that no PLC directory is answering at all.
	ErrOutage = errors.New("the PLC directory is unavailable")
)

// Resolver looks up DIDs, and stores the answers in its cache.
type Resolver struct {
	identities.Cache

	lifetime    context.Context
	client      *outbound.Client
	timing      timing.Timing
	log         *zap.Logger
	directories atomic.Pointer[[]*directory]
	flights     singleflight.Group
	perDID      *perkey.Limiter[syntax.DID]
	plc, web    task.Slots
}

// New returns a resolver whose look-ups end with lifetime.
func New(lifetime context.Context, cache identities.Cache, client *outbound.Client, t timing.Timing, log *zap.Logger) *Resolver {
	r := &Resolver{
		Cache: cache, lifetime: lifetime, client: client, timing: t, log: log,
		perDID: perkey.NewLimiter[syntax.DID](t.Refresh, RefreshBurst),
		plc:    make(task.Slots, maxLookups), web: make(task.Slots, maxLookups),
	}
	r.SetDirectories(nil)
	return r
}

// SetDirectories names the PLC directories, in the order in which they are tried.
func (r *Resolver) SetDirectories(servers []endpoint.Endpoint) {
	directories := make([]*directory, len(servers))
	for i, server := range servers {
		directories[i] = &directory{Resolver: r, server: server}
	}
	r.directories.Store(&directories)
}

// Resolve returns the cached identity, or refreshes a missing or expired one.
func (r *Resolver) Resolve(ctx context.Context, did syntax.DID) (identity.Identity, error) {
	if id, ok := r.Get(did); ok && !id.Expired(time.Now()) {
		return id, nil
	}
	return r.Refresh(ctx, did)
}

// Refresh looks the DID up, waiting first if that was done too often. It may
// join a look-up that is under way: Resolved, which is also set with an error,
// says when that began.
func (r *Resolver) Refresh(ctx context.Context, did syntax.DID) (identity.Identity, error) {
	flight := r.flights.DoChan(string(did), func() (any, error) {
		var id identity.Identity
		err := task.Recover(r.log, func() (err error) {
			id, err = r.lookUp(r.lifetime, did)
			return err
		})
		return id, err
	})
	select {
	case result := <-flight:
		return result.Val.(identity.Identity), result.Err
	case <-ctx.Done():
		return identity.Identity{}, ctx.Err()
	}
}

func (r *Resolver) lookUp(ctx context.Context, did syntax.DID) (identity.Identity, error) {
	slots, fetch := r.plc, r.fetchPLC
	switch did.Method() {
	case "plc":
	case "web":
		slots, fetch = r.web, r.fetchWeb
	default:
		return identity.Identity{Resolved: time.Now()}, fmt.Errorf("%w: only did:plc and did:web are supported", ErrNotFound)
	}
	if err := r.perDID.Wait(ctx, did); err != nil {
		return identity.Identity{}, err
	}
	if err := slots.Take(ctx); err != nil {
		return identity.Identity{}, err
	}
	defer slots.Free()

	began := time.Now()
	doc, err := fetch(ctx, did)
	if err != nil {
		if _, cached := r.Get(did); cached && errors.Is(err, ErrNotFound) {
			r.Forget(did)
		}
		return identity.Identity{Resolved: began}, err
	}
	id := identity.FromDocument(doc, began)
	r.Put(did, id)
	return id, nil
}

func (r *Resolver) fetchDocument(ctx context.Context, target string, did syntax.DID) (*indigo.DIDDocument, error) {
	doc, _, err := outbound.GetJSON[indigo.DIDDocument](ctx, r.client, target, maxDocument)
	switch code := outbound.StatusOf(err).Code; {
	case code == http.StatusNotFound || code == http.StatusGone:
		return nil, fmt.Errorf("%w: %w", ErrNotFound, err)
	case err != nil:
		return nil, err
	case doc.DID != did:
		return nil, fmt.Errorf("%w: the document is that of %.80q", ErrNotFound, doc.DID)
	}
	return &doc, nil
}

func (r *Resolver) fetchWeb(ctx context.Context, did syntax.DID) (*indigo.DIDDocument, error) {
	if strings.Contains(did.Identifier(), ":") {
		return nil, fmt.Errorf("%w: a did:web may not have a path", ErrNotFound)
	}
	server, err := endpoint.Parse(strings.NewReplacer("%3A", ":", "%3a", ":").Replace(did.Identifier()))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNotFound, err)
	}
	doc, err := r.fetchDocument(ctx, server.HTTP()+"/.well-known/did.json", did)
	dns, _ := errors.AsType[*net.DNSError](err)
	if errors.Is(err, outbound.ErrRefused) || dns != nil && dns.IsNotFound {
		err = fmt.Errorf("%w: %w", ErrNotFound, err)
	}
	return doc, err
}
