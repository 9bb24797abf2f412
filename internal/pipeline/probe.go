package pipeline

import (
	"context"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/fair"
)

const probeAttempts = 3

// requestShares divides the requests that are made to hosts, by the host that is asked.
var requestShares = fair.Limits{Floor: 2, Each: 8, Total: 64}

// probe is what an account's PDS said of it.
type probe struct {
	asked
	account.Standing
	pds endpoint.Endpoint
	err error
}

func (p *probe) confirms(said account.Standing) bool {
	return p.Inactive == said.Inactive && (!p.Inactive || p.Status == "" || p.Status == said.Status)
}

// askPDS returns a fresh probe, or the wait that makes one. A DID that is gone counts as deleted.
func (p *Pipeline) askPDS(ev *event) (probe, error) {
	id, err := p.identityOf(ev)
	switch last := ev.strand.probe; {
	case isWait(err):
		return probe{}, err
	case reject.ReasonOf(err) == reject.DIDNotFound:
		return probe{Standing: account.Standing{Inactive: true, Status: api.StatusDeleted}}, nil
	case err != nil:
		return probe{err: err}, nil //nolint:nilerr // it is the probe that failed
	case last.freshFor(ev) && last.pds == id.PDS:
		return last, nil
	}
	return probe{}, wait(func(ctx context.Context, s *strand) {
		did, host := s.lane.did, endpoint.IDOf(id.PDS.Host)
		for attempt := 1; p.probeSpacing.Wait(ctx, did) == nil && p.probes.Take(ctx, host, 1) == nil; attempt++ {
			began := time.Now()
			status, err := p.client.RepoStatus(ctx, id.PDS, did)
			p.probes.Free(host, 1)
			s.probe = probe{asked{began}, account.Standing{Inactive: !status.Active, Status: status.Status}, id.PDS, err}
			if err == nil || attempt == probeAttempts || !task.Sleep(ctx, p.timing.Retry/2) {
				return
			}
		}
	})
}

// recheckHolds returns the wait that asks the holding relays before a commit is refused for their sake.
func (p *Pipeline) recheckHolds(ev *event) error {
	if ev.strand.holders.freshFor(ev) {
		return nil
	}
	return wait(func(ctx context.Context, s *strand) {
		if p.probeSpacing.Wait(ctx, s.lane.did) == nil && p.probes.Take(ctx, s.origin.id, 1) == nil {
			defer p.probes.Free(s.origin.id, 1)
			s.holders = asked{time.Now()}
			_ = p.askHolders(ctx, s.lane.did) // a relay that does not answer still holds
		}
	})
}

// doubtPDS is doubt for what a PDS denies: a relay's event may come from one that the account has just moved to.
func (p *Pipeline) doubtPDS(ev *event, refusal error) error {
	if ev.origin.host != 0 {
		return refusal
	}
	return p.doubt(ev, refusal)
}
