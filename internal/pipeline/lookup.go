package pipeline

import (
	"context"
	"errors"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	maxProbes     = 32
	probeAttempts = 3
	// maxWebLookups is one source's share of the did:web look-ups, which its own servers can make hang.
	maxWebLookups = 8
)

// asked is when a question to the network was put. The answer is fresh for
// every event that had arrived by then, so one answer serves a whole backlog.
type asked struct{ began time.Time }

func (a asked) freshFor(ev *event) bool { return !a.began.Before(ev.received) }

// lookup is the outcome of resolving a DID. Its error is a rejection.
type lookup struct {
	asked
	identity identity.Identity
	err      error
}

// trouble is a run of failed look-ups of one DID.
type trouble struct {
	// since is the first failure that was not a PLC outage's, or zero.
	since, last time.Time
	cause       *api.Failure
}

func (p *Pipeline) freshIdentity(ev *event) (identity.Identity, error) {
	if l := &ev.lane.lookup; l.freshFor(ev) {
		return l.identity, l.err
	}
	return identity.Identity{}, wait(p.lookUp)
}

func (p *Pipeline) cachedIdentity(ev *event) (identity.Identity, error) {
	if l := &ev.lane.lookup; l.freshFor(ev) && reject.ReasonOf(l.err) != reject.Unresolvable {
		return l.identity, l.err
	}
	id, ok := p.resolver.Get(ev.DID)
	switch {
	case !ok:
		return p.freshIdentity(ev)
	case id.Expired(ev.received) && !ev.lane.useExpired:
		return id, wait(p.renew)
	}
	return id, nil
}

// renew tries once to replace an expired identity, which serves on if that fails.
func (p *Pipeline) renew(ctx context.Context, l *lane) {
	id, err := p.refresh(ctx, l)
	l.useExpired = !p.settle(l, id, err)
}

func (p *Pipeline) refresh(ctx context.Context, l *lane) (identity.Identity, error) {
	if l.did.Method() == "web" {
		if err := l.waitingFor.webLookups.Take(ctx); err != nil {
			return identity.Identity{}, err
		}
		defer l.waitingFor.webLookups.Free()
	}
	return p.resolver.Refresh(ctx, l.did)
}

// settle records a look-up's outcome, and reports whether it was an answer.
func (p *Pipeline) settle(l *lane, id identity.Identity, err error) bool {
	if errors.Is(err, resolver.ErrNotFound) {
		err = reject.Errorf(reject.DIDNotFound, "%v", err)
	} else if err != nil {
		return false
	}
	p.troubles.Remove(l.did)
	l.lookup = lookup{asked{id.Resolved}, id, err}
	return true
}

// lookUp resolves the lane's DID, retrying for as long as the PLC directory is
// down, but only for the hold time if the fault is this DID's alone. From then
// on its events are dropped at once, with an occasional new try.
func (p *Pipeline) lookUp(ctx context.Context, l *lane) {
	t, ok := p.troubles.Get(l.did)
	if !ok || time.Since(t.last) > 5*p.timing.Hold {
		t = trouble{}
	}
	expired := func() bool { return !t.since.IsZero() && t.last.Sub(t.since) > p.timing.Hold }
	for attempt := 1; !expired() || time.Since(t.last) > p.timing.Hold/4; attempt++ {
		id, err := p.refresh(ctx, l)
		if p.settle(l, id, err) {
			return
		}
		t.last, t.cause = time.Now(), api.NewFailure("", err.Error())
		if errors.Is(err, resolver.ErrOutage) {
			t.since = time.Time{}
		} else if t.since.IsZero() {
			t.since = t.last
		}
		p.troubles.Add(l.did, t)
		if !expired() && !task.Sleep(ctx, task.Backoff(attempt, p.timing.Retry, 5*p.timing.Retry)) {
			return
		}
	}
	err := reject.Errorf(reject.Unresolvable, "the DID has not resolved for %s: %s", p.timing.Hold, t.cause.Detail)
	l.lookup = lookup{asked: asked{time.Now()}, err: err}
}

// probe is what an account's PDS said of it.
type probe struct {
	asked
	active bool
	err    error
}

// askPDS returns a fresh probe, or the wait that makes one.
func (p *Pipeline) askPDS(ev *event, pds endpoint.Endpoint) (probe, error) {
	if ev.lane.probe.freshFor(ev) {
		return ev.lane.probe, nil
	}
	return probe{}, wait(func(ctx context.Context, l *lane) {
		for attempt := 1; p.probes.Wait(ctx, l.did) == nil && p.probeSlots.Take(ctx) == nil; attempt++ {
			began := time.Now()
			status, err := p.client.RepoStatus(ctx, pds, l.did)
			p.probeSlots.Free()
			l.probe = probe{asked{began}, status.Active, err}
			if err == nil || attempt == probeAttempts || !task.Sleep(ctx, p.timing.Retry/2) {
				return
			}
		}
	})
}
