package pipeline

import (
	"sync/atomic"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
)

type counters struct {
	// byReason[reject.None] counts the accepted events.
	byReason    [reject.Count]atomic.Int64
	byProof     [verify.BlocksMissing + 1]atomic.Int64
	chainBreaks atomic.Int64
}

// Count records the fate of one frame: accepted if err is nil. Sources call it
// for the frames that they do not Submit, with no DID if none could be read.
func (p *Pipeline) Count(o *Origin, did syntax.DID, err error) {
	reason := reject.ReasonOf(err)
	p.counters.byReason[reason].Add(1)
	switch {
	case o == nil:
	case reason == reject.None:
		o.Accepted.Add(1)
	case reason == reject.Duplicate:
		o.Duplicates.Add(1)
	default:
		o.Rejected.Add(1)
		if reason == reject.WrongHost {
			o.WrongHost.Add(1)
		}
		if reason.Routine() && reason != reject.OldSync {
			return
		}
		failure := api.NewFailure(reason.String(), reject.DetailOf(err))
		o.LastRejection.Store(failure)
		o.Refusals.note(failure, did)
		if _, err := syntax.ParseDID(string(did)); err == nil {
			p.rejections.Add(did, &api.Rejection{At: failure.At, Reason: failure.Kind, Detail: failure.Detail, Source: o.url})
		}
	}
}

// Accepted returns the number of events that have passed.
func (p *Pipeline) Accepted() int64 { return p.counters.byReason[reject.None].Load() }

// Stats returns the totals.
func (p *Pipeline) Stats() api.EventStats {
	s := api.EventStats{
		Accepted: p.Accepted(), Rejected: api.Counts{}, Unproved: api.Counts{},
		ChainBreaks: p.counters.chainBreaks.Load(), HeldAccounts: p.lanes.held.Load(), Accounts: p.journal.Accounts.Active(),
	}
	s.Received = s.Accepted
	for reason := reject.None + 1; reason < reject.Count; reason++ {
		n := p.counters.byReason[reason].Load()
		s.Rejected[reason.String()] = n
		s.Received += n
	}
	for proof := verify.Proved + 1; proof <= verify.BlocksMissing; proof++ {
		s.Unproved[proof.String()] = p.counters.byProof[proof].Load()
	}
	return s
}
