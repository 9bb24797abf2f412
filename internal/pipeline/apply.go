package pipeline

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
)

// apply moves an account's state by a judged event, and forwards it if it passes.
// The checks left are those that depend on other accounts or on the operator.
func (p *Pipeline) apply(c *journal.Change, ev *event, v *verdict) (err error) {
	if !c.Known && p.hasNoRoom(ev) {
		return errNoRoom(ev.origin)
	}
	told := c.Standing()
	switch ev.Kind {
	case firehose.Identity:
		err = applyIdentity(c, ev, v)
	case firehose.Account:
		err = p.applyAccount(c, ev, v)
	default:
		err = p.applyCommit(c, ev, v)
	}
	if isWait(err) { // for a seat; nothing has been stored
		return err
	}
	if v.untracked {
		c.Disputed = false
		c.Put()
		return errUntracked
	}
	if err != nil {
		// The operator's takedown stands in for each new status that it hides.
		if c.Standing() != told || c.TakenDown && ev.Kind == firehose.Account && v.refusal == nil {
			c.Announce(announceTime(ev))
		} else {
			c.Put()
		}
		return err
	}

	// The entry and the cursor in it become durable together, so the cursor may count this event.
	ev.origin.Cursor.Finish(ev.ticket)
	record := journal.Record{Frame: v.frame, Unproved: v.Proof != verify.Proved, Received: ev.received}
	if ev.origin != p.self {
		record.Source, record.Cursor = ev.origin.id, ev.origin.Cursor.Safe()
	}
	c.Emit(record)
	return nil
}

// announceTime dates an #account by the event that caused it, so that it is the
// same on two nodes, and precedes what follows at relays that go by time.
func announceTime(ev *event) time.Time { return dateOf(&ev.Frame, ev.received) }

// mark notes a notice's arrival, as one that passes unless it has a refusal.
func mark(c *journal.Change, ev *event, v *verdict) account.Match {
	m, arrival := c.MarkOf(ev.Kind), arrivalOf(ev)
	match := m.Match(arrival)
	if v.refusal == nil {
		m.Add(arrival)
	} else {
		m.Skip(arrival, match)
	}
	return match
}

func applyIdentity(c *journal.Change, ev *event, v *verdict) error {
	if mark(c, ev, v); v.refusal != nil {
		return v.refusal
	}
	if c.Document = v.document; !c.Known && ev.origin.host != 0 {
		c.Host, c.Guest = ev.origin.host, true
	}
	if c.TakenDown {
		c.OwesIdentity = true
		return errTakenDown
	}
	return nil
}

func (p *Pipeline) applyAccount(c *journal.Change, ev *event, v *verdict) error {
	told, said, arrival := c.Standing(), standingOf(ev), arrivalOf(ev)
	match := mark(c, ev, v)
	word := account.Word{
		Standing: said, Stream: arrival.Stream, AtUS: match.AtUS,
		News: v.refusal == nil || v.believed, Latest: match.Latest && match.Likeness != account.Echo, FromPDS: match.Direct,
	}
	if ev.origin.host == 0 {
		if word.Relay = ev.origin.id; said.Moderated() && !p.roster.isRelay(word.Relay) {
			return errRemoved
		}
	}
	// A hold that is heard out of turn may have been lifted since.
	if c.Hear(word); len(c.Holds) > 0 && (v.believed || word.News && !said.Inactive) {
		c.Disputed = true
		p.errands.Remove(ev.DID)
	}
	if v.refusal == nil {
		if err := p.place(c, ev, v); err != nil {
			return err
		}
	}
	// A copy is forwarded too, if it is the word of the last authority to give way.
	if now := c.Standing(); now == said && (v.refusal == nil || now != told) {
		return nil
	}
	return cmp.Or(v.refusal, p.errWithheld(c))
}

var errRemoved = reject.Errorf(reject.Untracked, "the source has been removed")

// errWithheld names the authority that overrules the account's PDS.
func (p *Pipeline) errWithheld(c *journal.Change) error {
	if c.TakenDown || len(c.Holds) == 0 {
		return errTakenDown
	}
	return reject.Errorf(reject.TakenDown, "the account is %s at %s", c.Holds[0].Status, p.nameOf(c.Holds[0].Source))
}

func (p *Pipeline) applyCommit(c *journal.Change, ev *event, v *verdict) error {
	switch {
	case reject.ReasonOf(v.refusal) == reject.RevWentBack:
		c.WentBack = ev.Rev
		return v.refusal
	case v.refusal != nil:
		mark(c, ev, v)
		return v.refusal
	case c.Overruled():
		c.Missed, c.Disputed = true, len(c.Holds) > 0
		return p.errWithheld(c)
	case ev.origin != p.self && p.peers.Load().withheld(ev):
		c.Missed = true
		return errAbsent
	}
	told := c.Standing()
	if c.Upstream.Inactive { // its PDS has just said otherwise
		c.Upstream = account.Standing{}
	}
	if err := p.place(c, ev, v); err != nil {
		return err
	}
	if at := announceTime(ev); c.Stored.Throttled && c.Standing() != told {
		c.Announce(p.peers.Load().admittedAt(ev.DID, c.Host, at))
	} else if c.Standing() != told {
		c.Announce(at)
	}

	if ev.Rev != c.Rev {
		c.SyncMark = account.Mark{} // it concerned the old rev
	}
	if c.Advance(linkOf(&ev.Frame, v.Commit.Data), v.Commit.CID, v.Commit.Data) == account.Skips && ev.origin != p.self {
		p.counters.chainBreaks.Add(1)
	}
	if ev.Kind == firehose.Commit {
		p.counters.byProof[v.Proof].Add(1)
		return nil
	}
	if c.Missed = false; ev.origin != p.self {
		mark(c, ev, v)
	} else {
		p.peers.Load().noteSynced(ev.DID)
	}
	p.errands.Remove(ev.DID)
	return nil
}

// place puts an account on its host, or throttles it if it would take a place
// that a direct PDS does not have.
func (p *Pipeline) place(c *journal.Change, ev *event, v *verdict) (err error) {
	guest := c.Guest || !c.Known
	c.Host, c.Throttled, c.Guest = cmp.Or(v.host, c.Host), false, false
	limit := ev.origin.AccountLimit.Load()
	entering := c.Counted() && (!c.Stored.Counted() || c.Stored.Host != c.Host)
	if limit != nil && entering {
		who := applicant{did: ev.DID, host: c.Host, origin: ev.origin, throttled: c.Stored.Throttled}
		if guest {
			who.arrived = dateOf(&ev.Frame, ev.received)
		}
		switch p.admissionOf(who) {
		case claimSeat:
			return wait(func(ctx context.Context, _ *strand) { p.claim(ctx, who) })
		case refuse:
			c.Throttled, c.Missed = true, true
			err = reject.Errorf(reject.AccountLimit, "%s is at its limit of %d active accounts", ev.origin.pds, *limit)
		}
	}
	c.Guest = guest && ev.origin.host != 0 && !c.Counted()
	return err
}

// maxGuests is how many accounts a host may have stored without their ever being
// admitted: those that are throttled, or known only by an #identity or as inactive.
func maxGuests(limit int64) int64 { return min(limit, math.MaxInt32) + 500 }

// hasNoRoom reports whether the event of an unknown account would make one guest too many.
func (p *Pipeline) hasNoRoom(ev *event) bool {
	limit := ev.origin.AccountLimit.Load()
	if limit == nil {
		return false
	}
	return p.journal.Accounts.Counts(ev.origin.host).Guests >= maxGuests(*limit) &&
		(ev.Rev == "" && !ev.Active || p.admissionOf(applicant{did: ev.DID, host: ev.origin.host, origin: ev.origin}) == refuse)
}

func errNoRoom(o *Origin) error {
	return reject.Errorf(reject.AccountLimit, "%s has too many accounts that were never admitted, so this one is not stored", o.pds)
}
