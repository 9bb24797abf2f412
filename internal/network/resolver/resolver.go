// Package resolver looks up DIDs, at PLC directories and on the web.
package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	indigo "github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"
	lru "github.com/hashicorp/golang-lru/v2"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/identities"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/fair"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

const (
	maxDocument = 64 << 10
	// RefreshBurst is how many look-ups of one account may follow each other at once.
	RefreshBurst = 5
	// maxRenewals bounds the expired identities that are being renewed. Others wait for their next use.
	maxRenewals = 1024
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

	group       *task.Group
	client      *outbound.Client
	timing      timing.Timing
	log         *zap.Logger
	directories atomic.Pointer[[]*directory]
	spacing     *perkey.Limiter[asking]
	// turns orders the hosts that wait for a directory's rate. web bounds
	// look-ups at servers that anyone can make hang.
	turns    atomic.Pointer[fair.Pool[endpoint.ID]]
	web      *fair.Pool[endpoint.ID]
	replaced *lru.Cache[syntax.DID, replacement]
	renewed  *lru.Cache[syntax.DID, time.Time]
	renewals atomic.Int64

	mu      sync.Mutex
	flights map[syntax.DID]*flight
}

// Request is a look-up for a live event.
type Request struct {
	DID syntax.DID
	// For is the host whose share it is taken from. Zero is background work, which yields to every host.
	For endpoint.ID
	// Doubtful asks further directories if one only repeats what is cached.
	Doubtful bool
}

// asking is a DID and who wants it, so that one host's questions never delay another's.
type asking struct {
	did  syntax.DID
	host endpoint.ID
}

// New returns a resolver whose look-ups belong to group.
func New(group *task.Group, cache identities.Cache, client *outbound.Client, t timing.Timing, log *zap.Logger) *Resolver {
	r := &Resolver{
		Cache: cache, group: group, client: client, timing: t, log: log,
		spacing:  perkey.NewLimiter[asking](t.Refresh, RefreshBurst),
		web:      fair.NewPool[endpoint.ID](fair.Limits{Floor: 1, Each: 8, Total: 256}),
		replaced: perkey.Recent[syntax.DID, replacement](),
		renewed:  perkey.Recent[syntax.DID, time.Time](),
		flights:  map[syntax.DID]*flight{},
	}
	r.SetDirectories(nil, 0)
	return r
}

// SetDirectories names the PLC directories, in the order in which they are
// tried, and the most look-ups a second at each. Zero sets no limit.
func (r *Resolver) SetDirectories(servers []endpoint.Endpoint, perSecond int) {
	directories := make([]*directory, len(servers))
	for i, server := range servers {
		directories[i] = newDirectory(r, server, perSecond)
	}
	r.directories.Store(&directories)
	// A few wait at once, or a busy machine would not hand the turn on as fast as the rate allows.
	atOnce := int64(cmp.Or(perSecond, unlimitedStart)/25 + 1)
	r.turns.Store(fair.NewPool[endpoint.ID](fair.Limits{Each: atOnce, Total: atOnce}))
}

// Resolve returns the cached identity, or refreshes a missing or expired one.
func (r *Resolver) Resolve(ctx context.Context, did syntax.DID) (identity.Identity, error) {
	if id, ok := r.Get(did); ok && !id.Expired(time.Now()) {
		return id, nil
	}
	return r.Refresh(ctx, did)
}

// Refresh is LookUp as background work.
func (r *Resolver) Refresh(ctx context.Context, did syntax.DID) (identity.Identity, error) {
	return r.LookUp(ctx, Request{DID: did})
}

// Renew refreshes an identity, unless that was tried lately. It
// returns at once, and what is cached serves on if it fails.
func (r *Resolver) Renew(did syntax.DID) {
	if last, _ := r.renewed.Peek(did); time.Since(last) < r.timing.Hold || r.renewals.Load() >= maxRenewals {
		return
	}
	r.renewed.Add(did, time.Now())
	r.renewals.Add(1)
	r.group.Go(func(ctx context.Context) {
		defer r.renewals.Add(-1)
		_, _ = r.Refresh(ctx, did)
	})
}

func (r *Resolver) fetchDocument(ctx context.Context, target string, did syntax.DID) (identity.Identity, error) {
	doc, _, err := outbound.GetJSON[indigo.DIDDocument](ctx, r.client, target, maxDocument)
	switch code := outbound.StatusOf(err).Code; {
	case code == http.StatusNotFound || code == http.StatusGone:
		err = fmt.Errorf("%w: %w", ErrNotFound, err)
	case err != nil:
	case doc.DID != did:
		err = fmt.Errorf("%w: the document is that of %.80q", ErrNotFound, doc.DID)
	default:
		return identity.FromDocument(&doc), nil
	}
	return identity.Identity{}, err
}

func (r *Resolver) fetchWeb(ctx context.Context, did syntax.DID) (id identity.Identity, err error) {
	if strings.Contains(did.Identifier(), ":") {
		return id, fmt.Errorf("%w: a did:web may not have a path", ErrNotFound)
	}
	server, err := endpoint.Parse(strings.NewReplacer("%3A", ":", "%3a", ":").Replace(did.Identifier()))
	if err != nil {
		return id, fmt.Errorf("%w: %w", ErrNotFound, err)
	}
	id, err = r.fetchDocument(ctx, server.HTTP()+"/.well-known/did.json", did)
	dns, _ := errors.AsType[*net.DNSError](err)
	if errors.Is(err, outbound.ErrRefused) || dns != nil && dns.IsNotFound {
		err = fmt.Errorf("%w: %w", ErrNotFound, err)
	}
	return id, err
}
