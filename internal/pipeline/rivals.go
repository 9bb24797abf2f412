package pipeline

import (
	"context"
	"slices"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// An event that may have overtaken others of its account waits for its rivals:
// the other sources that can carry the account, and may still deliver those.

// patience is how long an event waits for a rival that is behind, and for one
// that is connected but silent, which may as well have nothing to send.
type patience struct{ behind, silent time.Duration }

// forGap is for an event that shows that others are missing.
func (p *Pipeline) forGap() patience {
	wait := p.policy.Load().GapWait
	return patience{wait, wait}
}

// forDoubt is for one that only suggests it.
func (p *Pipeline) forDoubt() patience { return patience{p.policy.Load().GapWait, p.timing.Retry} }

// forNotice is for an #account or #identity. It shows nothing, and is urgent,
// but the commits that it overtakes may no longer pass.
func (p *Pipeline) forNotice() patience {
	return patience{min(p.policy.Load().GapWait, 5*p.timing.Retry), p.timing.Retry}
}

// stance is what a rival has unfinished for the account.
type stance uint8

const (
	// holdsNothing: nothing that can be placed against ours, so only its progress can tell.
	holdsNothing stance = iota
	// holdsUnjudged: an event that is not next to be judged, or that waits for the network.
	holdsUnjudged
	// holdsLower: a commit below ours, which is about to be judged or waits as ours does.
	holdsLower
	// holdsEarlier and holdsLater: another event that waits as ours does, from before ours or not.
	holdsEarlier
	holdsLater
)

// rival is the state of another source at one time.
type rival struct {
	stance  stance
	offline bool
	// dated is the moment of its last event, and silent when it last had more to read, or zero if it does.
	dated, silent time.Time
}

// waiter is an event's side of a wait.
type waiter struct {
	moment, received time.Time
	// deadline is zero until the event has first waited.
	deadline time.Time
	// clearSince is since when every rival has seemed past the moment, or zero.
	clearSince time.Time
}

// mustWait reports whether a rival may still deliver what comes before the event.
//
// A lower commit always goes first, which cannot deadlock, as revs are ordered
// and an event whose time is up hurries those below it. A relay mixes hosts of
// differing delay and clocks, so it is past a moment only once it has seemed so for slack.
func (w *waiter) mustWait(rivals []rival, limit patience, slack time.Duration, hurried bool, now time.Time) bool {
	var coming, past bool
	for _, r := range rivals {
		switch {
		case r.stance == holdsLower:
			return true
		case r.stance == holdsUnjudged || r.stance == holdsEarlier:
			coming = true
		case r.stance == holdsLater || r.offline:
		case !r.silent.IsZero() && min(now.Sub(r.silent), now.Sub(w.received)) >= limit.silent:
		case r.dated.After(w.moment):
			past = true
		default:
			coming = true
		}
	}
	if coming {
		w.clearSince = time.Time{}
	} else if w.clearSince.IsZero() {
		w.clearSince = now
	}
	return !hurried && now.Sub(w.received) < limit.behind && (coming || past && now.Sub(w.clearSince) < slack)
}

// momentOf is when an event happened. A commit's rev tells that better than its
// time, which may be that of sending, unless the host only counts its revs.
func momentOf(f *firehose.Frame, received time.Time) time.Time {
	moment := dateOf(f, received)
	if f.Kind == firehose.Commit {
		if signed := f.Rev.Time(); signed.Year() >= 2020 && signed.Before(moment) {
			return signed
		}
	}
	return moment
}

// dateOf is an event's time, or its arrival if that is earlier or it has none.
func dateOf(f *firehose.Frame, received time.Time) time.Time {
	if at := f.When(); !at.IsZero() && at.Before(received) {
		return at
	}
	return received
}

// below reports whether a must pass before b can. A #sync follows the commit whose rev it has.
func below(a, b *event) bool {
	return a.Rev != "" && (a.Rev < b.Rev || a.Rev == b.Rev && a.Kind == firehose.Commit && b.Kind == firehose.Sync)
}

// lead returns the strand's first event with a rev, if one is near its head, and else that head.
func (s *strand) lead() *event {
	return s.events[max(slices.IndexFunc(s.events[:min(len(s.events), maxReady)], func(ev *event) bool { return ev.Rev != "" }), 0)]
}

// stanceOf goes by revs where it can, since times may be those of sending.
func stanceOf(s *strand, ev *event) stance {
	switch head := s.events[0]; {
	case below(s.lead(), ev) && (head.awaitsRivals || !s.isParked):
		return holdsLower
	case !head.awaitsRivals:
		return holdsUnjudged
	case head.moment.Before(ev.moment) && (head.Rev == "" || ev.Rev == "") && !below(ev.strand.lead(), head):
		return holdsEarlier
	case ev.Rev != "" && s.lead().Rev == "":
		// A notice may be dated later than the commits that its source has yet to send.
		return holdsNothing
	}
	return holdsLater
}

// awaitRivals returns a wait while the event should give way. host is where its account lives.
func (p *Pipeline) awaitRivals(ev *event, host endpoint.ID, limit patience) error {
	carriers := p.roster.carriers(host, ev.origin)
	if len(carriers) == 0 {
		return nil
	}
	var (
		now, own = time.Now(), ev.strand
		rivals   = make([]rival, len(carriers))
		hurried  = ev.origin.heldBack(now, limit.behind)
		waits    bool
	)
	p.lanes.inspect(ev.DID, func(l *lane) {
		for i, o := range carriers {
			rivals[i] = rival{stance: holdsNothing, offline: o.Offline.Load(), dated: o.dated.get(), silent: o.silent.get()}
			for _, s := range l.strands {
				if head := s.events[0]; s.origin == o {
					rivals[i].stance = stanceOf(s, ev)
					hurried = hurried || head.awaitsRivals && below(ev, head) && !now.Before(head.deadline)
				}
			}
		}
		if waits = ev.mustWait(rivals, limit, p.timing.Retry, hurried, now); waits && ev.deadline.IsZero() {
			l.nudgeOthers(own) // they now know how far this source has come
		}
		if ev.awaitsRivals = waits; waits {
			if ev.deadline = ev.received.Add(limit.behind); own.nudge == nil {
				own.nudge = task.NewBell()
			}
		}
	})
	if !waits {
		return nil
	}
	// Progress is polled, since every frame of every rival would otherwise wake every waiter.
	pause := min(max(now.Sub(ev.received)/4, p.timing.Retry/10), p.timing.Retry)
	if left := ev.deadline.Sub(now); left > 0 {
		pause = min(pause, left)
	}
	return wait(func(ctx context.Context, s *strand) { task.SleepOr(ctx, pause, s.nudge) })
}

// awaitNewHome returns a wait while the directory may yet name another PDS as a rival:
// a relay's commit has left a gap soon after an #identity, which may have announced a move.
func (p *Pipeline) awaitNewHome(ev *event, a *account.Account) error {
	announced := ev.moment.Sub(a.IdentityMark.Newest()) < p.resolver.Lag()
	if ev.origin.host == 0 && announced && p.roster.hasPDS() && time.Since(ev.received) < p.policy.Load().GapWait {
		if err := p.doubt(ev, errMayHaveMoved); isWait(err) {
			return err
		}
	}
	return nil
}
