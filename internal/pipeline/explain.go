package pipeline

import (
	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

// Explain adds to an account's look-up what is missing of it, who withholds it,
// its last rejection if one is remembered, and why its events wait if they do.
func (p *Pipeline) Explain(did syntax.DID, a *account.Account, r *api.Repo) {
	r.LastRejection, _ = p.rejections.Peek(did)
	r.GapCount, r.RevWentBack = a.GapCount, string(a.WentBack)
	for _, g := range a.Gaps {
		r.Gaps = append(r.Gaps, api.Gap{After: string(g.After), Before: string(g.Before)})
	}
	for _, h := range a.Holds {
		r.WithheldBy = append(r.WithheldBy, api.Hold{Source: p.nameOf(h.Source), Status: h.Status})
	}
	if a.Upstream.Inactive && a.Overruled() {
		r.PDSStatus = api.StatusName(false, a.Upstream.Status)
	}
	p.lanes.inspect(did, func(l *lane) {
		for _, s := range l.strands {
			if s.events[0].awaitsRivals {
				r.Held = "waiting for another source to deliver earlier events"
			} else if s.isParked {
				r.Held = "waiting for a look-up"
				return
			}
		}
	})
	if t, ok := p.troubles.Peek(did); ok && r.Held != "" {
		r.Held = "retrying a look-up: " + t.cause.Detail
	}
}

func (p *Pipeline) nameOf(relay endpoint.ID) string {
	if o := p.roster.relay(relay); o != nil {
		return o.url
	}
	return "a source that was removed"
}
