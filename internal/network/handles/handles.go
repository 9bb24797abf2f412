// Package handles checks handles both ways: a handle is an account's only if
// the DID document claims it, and its domain names that DID by DNS or HTTPS.
// Nothing here runs on an event's way through the relay.
package handles

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/fair"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

// ErrNotFound means that a handle or a DID does not resolve, or that the two
// disagree. Any other error means to try later.
var ErrNotFound = errors.New("not found")

// slots shares out the look-ups under way, by PDS and by client.
var slots = fair.Limits{Floor: 1, Each: 16, Total: 128}

// strangerRate bounds the look-ups a second of DIDs that only a client has
// named, since they come out of the allowance that the relay has at the directory.
const strangerRate = 20

// Deps is what a resolver uses of the engine.
type Deps struct {
	Client    *outbound.Client
	Documents *resolver.Resolver
	// Knows reports whether an account is one of this node's, whose document is worth storing.
	Knows  func(syntax.DID) bool
	Timing timing.Timing
}

// holder is whose share a look-up comes out of. One field is set.
type holder struct{ pds, client string }

// Resolver checks handles, and remembers the outcomes in bounded memory.
type Resolver struct {
	deps  Deps
	dns   nameServers
	slots *fair.Pool[holder]
	// httpsPort is empty, but in tests.
	httpsPort string

	// dids is what each domain said, and namedBy the last handle that named each DID.
	dids    *memo[syntax.Handle, syntax.DID]
	namedBy *lru.Cache[syntax.DID, syntax.Handle]
	// strangers holds the documents of accounts that only a client has named.
	strangers    *memo[syntax.DID, identity.Identity]
	strangerRate *rate.Limiter
	strangerGate task.Slots
}

// New returns a resolver that asks the DNS servers, which come from ParseServer, or else the system's.
func New(deps Deps, servers []string) *Resolver {
	t := deps.Timing
	l := lifetimes{found: t.Repeat / 24, missing: 300 * t.Retry, failed: 30 * t.Retry}
	return &Resolver{
		deps: deps, dns: newNameServers(servers, t.Request/2), slots: fair.NewPool[holder](slots),
		dids: newMemo[syntax.Handle, syntax.DID](l), namedBy: perkey.Recent[syntax.DID, syntax.Handle](),
		strangers: newMemo[syntax.DID, identity.Identity](l), strangerRate: rate.NewLimiter(strangerRate, strangerRate),
		strangerGate: make(task.Slots, 1),
	}
}

// claimed returns the handle that a document claims, if it is one that can be checked.
func claimed(id *identity.Identity) (syntax.Handle, bool) {
	handle, err := syntax.ParseHandle(id.Handle)
	return handle.Normalize(), err == nil && handle.AllowedTLD()
}

// verdict turns what a claimed handle's domain said into the account's handle.
func verdict(did syntax.DID, claim syntax.Handle, named syntax.DID, err error) (syntax.Handle, error) {
	switch {
	case err == nil && named == did:
		return claim, nil
	case errors.Is(err, ErrNotFound):
		return syntax.HandleInvalid, nil
	}
	return syntax.HandleInvalid, err
}

// Verified returns the handle of one of this node's accounts, or handle.invalid.
// With an error it is handle.invalid for want of an answer, and asking later may do better.
func (r *Resolver) Verified(ctx context.Context, did syntax.DID) (syntax.Handle, error) {
	id, err := r.deps.Documents.Resolve(ctx, did)
	if errors.Is(err, resolver.ErrNotFound) {
		return syntax.HandleInvalid, nil
	} else if err != nil {
		return syntax.HandleInvalid, err
	}
	return r.verify(ctx, holder{pds: id.PDS.Host}, did, &id)
}

// Cached is Verified without waiting. It reports false, with handle.invalid, if no answer is at hand.
func (r *Resolver) Cached(did syntax.DID) (syntax.Handle, bool) {
	id, ok := r.deps.Documents.Get(did)
	if !ok {
		return syntax.HandleInvalid, false
	}
	claim, ok := claimed(&id)
	if !ok {
		return syntax.HandleInvalid, true
	}
	said, ok := r.dids.cached(claim)
	if !ok {
		return syntax.HandleInvalid, false
	}
	handle, err := verdict(did, claim, said.value, said.err)
	return handle, err == nil
}

// DIDOf returns the account whose handle this is, for a client of the public routes.
func (r *Resolver) DIDOf(ctx context.Context, client string, handle syntax.Handle) (syntax.DID, error) {
	if handle = handle.Normalize(); !handle.AllowedTLD() {
		return "", fmt.Errorf("%w: no handle ends in .%s", ErrNotFound, handle.TLD())
	}
	did, err := r.named(ctx, holder{client: client}, handle)
	if err != nil {
		return "", err
	}
	id, err := r.document(ctx, holder{client: client}, did)
	if err != nil {
		return "", err
	}
	if claim, _ := claimed(&id); claim != handle {
		return "", fmt.Errorf("%w: %s names %s, whose document does not claim it", ErrNotFound, handle, did)
	}
	return did, nil
}

// Identify returns any account's identity, for a client of the public routes.
// Its Handle is the verified one, or handle.invalid.
func (r *Resolver) Identify(ctx context.Context, client string, did syntax.DID) (identity.Identity, error) {
	id, err := r.document(ctx, holder{client: client}, did)
	if err != nil {
		return identity.Identity{}, err
	}
	handle, _ := r.verify(ctx, holder{client: client}, did, &id) // the rest is of use while the domain is down
	id.Handle = string(handle)
	return id, nil
}

// Forget drops what is remembered of an account's former and present handles.
// It is due at each #identity, and never waits for the network.
func (r *Resolver) Forget(did syntax.DID) {
	if former, ok := r.namedBy.Peek(did); ok {
		r.dids.forget(former)
		r.namedBy.Remove(did)
	}
	stored, _ := r.deps.Documents.Get(did)
	stranger, _ := r.strangers.cached(did)
	for _, id := range []*identity.Identity{&stored, &stranger.value} {
		if claim, ok := claimed(id); ok {
			r.dids.forget(claim)
		}
	}
	r.strangers.forget(did)
}

// ForgetAll is due when some #identity events may have gone unseen.
func (r *Resolver) ForgetAll() {
	r.dids.forgetAll()
	r.strangers.forgetAll()
}

func (r *Resolver) verify(ctx context.Context, h holder, did syntax.DID, id *identity.Identity) (syntax.Handle, error) {
	claim, ok := claimed(id)
	if !ok {
		return syntax.HandleInvalid, nil
	}
	named, err := r.named(ctx, h, claim)
	return verdict(did, claim, named, err)
}

// named returns the DID that a handle's domain names.
func (r *Resolver) named(ctx context.Context, h holder, handle syntax.Handle) (syntax.DID, error) {
	return inTurn(ctx, r.slots, h, r.dids, handle, func(ctx context.Context, handle syntax.Handle) (syntax.DID, error) {
		did, err := r.lookUp(ctx, handle)
		if err == nil {
			r.namedBy.Add(did, handle)
		}
		return did, err
	})
}

// document resolves a DID that a client named. A stranger's is kept in memory
// only, so that no client can make the database grow.
func (r *Resolver) document(ctx context.Context, h holder, did syntax.DID) (identity.Identity, error) {
	documents := r.deps.Documents
	if id, stored := documents.Get(did); stored && !id.Expired(time.Now()) {
		return id, nil
	}
	return inTurn(ctx, r.slots, h, r.strangers, did, func(ctx context.Context, did syntax.DID) (identity.Identity, error) {
		if err := r.paceStranger(ctx); err != nil {
			return identity.Identity{}, err
		}
		// The answer is stored even if the client leaves, so it is waited for.
		bounded, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*r.deps.Timing.Request)
		defer cancel()
		id, err := documents.Refresh(bounded, did)
		if err == nil && !r.deps.Knows(did) {
			documents.Forget(did)
		}
		if errors.Is(err, resolver.ErrNotFound) {
			err = fmt.Errorf("%w: %s: %w", ErrNotFound, did, err)
		}
		return id, err
	})
}

// paceStranger lets one caller at a time wait for the rate. Otherwise clients
// who ask and leave would run up a debt of turns for the others to wait out.
func (r *Resolver) paceStranger(ctx context.Context) error {
	if err := r.strangerGate.Take(ctx); err != nil {
		return err
	}
	defer r.strangerGate.Free()
	return r.strangerRate.Wait(ctx)
}

// inTurn answers from a memo, or looks up within the holder's share. The slot is
// taken before a look-up is begun or joined, so nobody waits in another's queue.
// Clients yield to this node's own accounts.
func inTurn[K comparable, V any](ctx context.Context, pool *fair.Pool[holder], h holder, m *memo[K, V], key K, lookUp func(context.Context, K) (V, error)) (value V, err error) {
	if o, ok := m.cached(key); ok {
		return o.value, o.err
	}
	take := pool.Take
	if h.client != "" {
		take = pool.TakeSpare
	}
	if err := take(ctx, h, 1); err != nil {
		return value, err
	}
	defer pool.Free(h, 1)
	return m.get(ctx, key, lookUp)
}
