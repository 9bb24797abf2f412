package resolver

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// flight is one look-up, for all who want the DID meanwhile. Each of them queues
// in its own share, and the first whose turn comes makes the request. So nobody
// waits in the queue of a busier host, or of background work.
type flight struct {
	// queueing ends when the request is made.
	queueing context.Context
	takeOff  context.CancelFunc
	// waiters is guarded by Resolver.mu.
	waiters int

	done chan struct{}
	id   identity.Identity
	err  error
}

// LookUp resolves a DID afresh, in its turn. It may join a look-up that is
// under way: Resolved, which is also set with an answer of not found, says when that began.
func (r *Resolver) LookUp(ctx context.Context, req Request) (identity.Identity, error) {
	if method := req.DID.Method(); method != "plc" && method != "web" {
		return identity.Identity{Resolved: time.Now()}, fmt.Errorf("%w: only did:plc and did:web are supported", ErrNotFound)
	}
	f := r.join(req.DID)
	defer r.leave(req.DID, f)
	queueing, cancel := context.WithCancel(f.queueing)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()
	if t, err := r.awaitTurn(queueing, req); err == nil && r.claim(f) {
		r.group.Go(func(ctx context.Context) { r.fly(ctx, f, req, t) })
	} else if err == nil {
		t.release()
	}
	select {
	case <-f.done:
		return f.id, f.err
	case <-ctx.Done():
		return identity.Identity{}, ctx.Err()
	case <-r.group.Context().Done():
		return identity.Identity{}, context.Canceled
	}
}

func (r *Resolver) join(did syntax.DID) *flight {
	r.mu.Lock()
	defer r.mu.Unlock()
	f := r.flights[did]
	if f == nil {
		f = &flight{done: make(chan struct{})}
		f.queueing, f.takeOff = context.WithCancel(context.Background())
		r.flights[did] = f
	}
	f.waiters++
	return f
}

// leave forgets a flight that nobody waits to make.
func (r *Resolver) leave(did syntax.DID, f *flight) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if f.waiters--; f.waiters == 0 && f.queueing.Err() == nil {
		delete(r.flights, did)
	}
}

func (r *Resolver) claim(f *flight) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer f.takeOff()
	return f.queueing.Err() == nil
}

// turn is leave to make a request.
type turn struct {
	// paid is the directory whose rate has been waited for.
	paid    *directory
	release func()
}

func (r *Resolver) awaitTurn(ctx context.Context, req Request) (turn, error) {
	t, pool := turn{release: func() {}}, r.turns.Load()
	if req.DID.Method() == "web" {
		pool = r.web
	}
	take := pool.Take
	if req.For == 0 {
		take = pool.TakeSpare
	}
	if err := r.spacing.Wait(ctx, asking{req.DID, req.For}); err != nil {
		return t, err
	}
	if err := take(ctx, req.For, 1); err != nil {
		return t, err
	}
	free := func() { pool.Free(req.For, 1) }
	if pool == r.web {
		return turn{release: free}, nil
	}
	defer free()
	for _, d := range *r.directories.Load() {
		if d.down() == nil {
			t.paid = d
			return t, d.pace.wait(ctx)
		}
	}
	return t, nil
}

func (r *Resolver) fly(ctx context.Context, f *flight, req Request, t turn) {
	defer close(f.done)
	defer t.release()
	began := time.Now()
	f.err = task.Recover(r.log, func() (err error) {
		f.id, err = r.fetchAndStore(ctx, req, t.paid, began)
		return err
	})
	f.id.Resolved = began
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.flights, req.DID)
}

// replacement is a document that a newer one has replaced.
type replacement struct {
	digest uint32
	at     time.Time
}

func (r *Resolver) fetchAndStore(ctx context.Context, req Request, paid *directory, began time.Time) (id identity.Identity, err error) {
	cached, known := r.Get(req.DID)
	old, _ := r.replaced.Get(req.DID)
	if req.DID.Method() == "web" {
		id, err = r.fetchWeb(ctx, req.DID)
	} else {
		id, err = r.fetchPLC(ctx, req.DID, paid, func(answer *identity.Identity) staleness {
			switch digest := answer.Digest(); {
			case digest == old.digest:
				return wasReplaced
			case req.Doubtful && digest == cached.Digest():
				return unchanged
			}
			return noDoubt
		})
	}
	switch {
	case err != nil:
		if known && errors.Is(err, ErrNotFound) {
			r.Forget(req.DID)
		}
		return id, err
	case known && id.Digest() == old.digest && began.Sub(old.at) < r.Lag():
		return cached, nil // from a replica that has yet to learn of the change
	case known && id.Digest() != cached.Digest():
		r.replaced.Add(req.DID, replacement{cached.Digest(), began})
	}
	id.Resolved = began
	r.Put(req.DID, id)
	return id, nil
}

// Lag is how long a directory may take to show a change.
func (r *Resolver) Lag() time.Duration { return 5 * r.timing.Refresh }
