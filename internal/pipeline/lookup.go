package pipeline

import (
	"context"
	"errors"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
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
	if l := &ev.strand.lookup; l.freshFor(ev) {
		p.noteHome(ev.origin, l.identity.PDS.Host)
		return l.identity, l.err
	}
	return identity.Identity{}, wait(func(ctx context.Context, s *strand) { p.lookUp(ctx, s, false) })
}

// identityOf prefers the cache, which has what any source's look-up found. An
// expired identity serves while it is renewed.
func (p *Pipeline) identityOf(ev *event) (identity.Identity, error) {
	id, ok := p.resolver.Get(ev.DID)
	if !ok {
		id, err := p.freshIdentity(ev)
		return id, p.doubt(ev, err)
	}
	if p.noteHome(ev.origin, id.PDS.Host); id.Expired(ev.received) {
		p.resolver.Renew(ev.DID)
	}
	return id, nil
}

// nextLook returns when to ask again about an event that a look-up did not bear
// out, or false if that answer is final. A host may be ahead of the directory by
// lag, so the looks double their distance until then. No lag explains an old event.
func nextLook(dated, received, looked time.Time, lag time.Duration) (time.Time, bool) {
	waited := looked.Sub(received)
	if received.Sub(dated) > replayAge || waited >= lag {
		return time.Time{}, false
	}
	return received.Add(min(max(2*waited, lag/10), lag)), true
}

// doubt returns a wait while another look at the DID document may yet change a refusal, and then the refusal.
func (p *Pipeline) doubt(ev *event, refusal error) error {
	if refusal == nil || isWait(refusal) {
		return refusal
	}
	if _, err := p.freshIdentity(ev); isWait(err) {
		return err
	}
	lag := p.resolver.Lag()
	at, again := nextLook(dateOf(&ev.Frame, ev.received), ev.received, ev.strand.lookup.began, lag)
	if !again || reject.ReasonOf(ev.strand.lookup.err) == reject.Unresolvable {
		return refusal
	}
	last := at.Sub(ev.received) >= lag
	return wait(func(ctx context.Context, s *strand) {
		if task.Sleep(ctx, time.Until(at)) {
			p.lookUp(ctx, s, last)
		}
	})
}

// lookAgain resolves a DID once the directory has had time to show what an
// #identity announced, or a replaced key would pass until the new one is used.
func (p *Pipeline) lookAgain(ev *event) {
	request := resolver.Request{DID: ev.DID, For: ev.strand.share(), Doubtful: true}
	if ev.received.Sub(ev.moment) > replayAge || !p.laterLooks.TryTake(request.For, 1) {
		return
	}
	p.group.Go(func(ctx context.Context) {
		defer p.laterLooks.Free(request.For, 1)
		if task.Sleep(ctx, p.resolver.Lag()) {
			_, _ = p.resolver.LookUp(ctx, request) // what is cached serves on
		}
	})
}

// isForeignTo reports whether the event comes from a direct PDS other than host.
func (ev *event) isForeignTo(host endpoint.ID) bool {
	return ev.origin.host != 0 && ev.origin.host != host
}

func errWrongHost(ev *event, id *identity.Identity) error {
	return reject.Errorf(reject.WrongHost, "sent by %s, but the DID document names %q", ev.origin.pds, id.PDS.Host)
}

// checkHost refuses an event whose origin may not speak for the account.
func (p *Pipeline) checkHost(ev *event, id *identity.Identity) error {
	if ev.origin.pds == "" || ev.origin.pds == id.PDS.Host {
		return nil
	}
	err := p.doubt(ev, errWrongHost(ev, id))
	if !isWait(err) {
		claimedBefore, _ := p.wrongHosts.ContainsOrAdd(hostClaim{ev.DID, ev.origin.host}, struct{}{})
		if !claimedBefore || ev.moment.After(ev.origin.created) {
			ev.origin.Usurped.Add(1)
		}
	}
	return err
}

type hostClaim struct {
	did  syntax.DID
	host endpoint.ID
}

// share is whose share a strand's look-ups come from. A relay speaks for all, so
// its did:web accounts, whose servers may hang, each have their own.
func (s *strand) share() endpoint.ID {
	if s.origin.host == 0 && s.lane.did.Method() == "web" {
		return endpoint.IDOf(string(s.lane.did))
	}
	return s.origin.id
}

// lookUp resolves the strand's DID, retrying for as long as the PLC directory is
// down, but only for the hold time if the fault is this DID's alone. From then
// on its events are dropped at once, with an occasional new try. The hold ends
// early if they take so much memory that their source can be read no further.
func (p *Pipeline) lookUp(ctx context.Context, s *strand, doubtful bool) {
	did := s.lane.did
	t, ok := p.troubles.Get(did)
	if !ok || time.Since(t.last) > 5*p.timing.Hold {
		t = trouble{}
	}
	expired := func() bool { return !t.since.IsZero() && t.last.Sub(t.since) > p.timing.Hold }
	for attempt := 1; !expired() || time.Since(t.last) > p.timing.Hold/4; attempt++ {
		id, err := p.resolver.LookUp(ctx, resolver.Request{DID: did, For: s.share(), Doubtful: doubtful})
		if err == nil || errors.Is(err, resolver.ErrNotFound) {
			if s.lookup = (lookup{asked: asked{id.Resolved}, identity: id}); err != nil {
				s.lookup.err = reject.Errorf(reject.DIDNotFound, "%v", err)
			}
			p.troubles.Remove(did)
			return
		}
		t.last, t.cause = time.Now(), api.NewFailure("", err.Error())
		if errors.Is(err, resolver.ErrOutage) {
			t.since = time.Time{}
		} else if t.since.IsZero() {
			t.since = t.last
		}
		if !t.since.IsZero() && s.origin.full.Load() && p.lanes.weight(s) > maxStuck {
			t.since = t.last.Add(-2 * p.timing.Hold)
		}
		p.troubles.Add(did, t)
		if !expired() && !task.Sleep(ctx, task.Backoff(attempt, p.timing.Retry, 5*p.timing.Retry)) {
			return
		}
	}
	err := reject.Errorf(reject.Unresolvable, "the DID does not resolve: %s", t.cause.Detail)
	s.lookup = lookup{asked: asked{time.Now()}, err: err}
}
