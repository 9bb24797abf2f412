package pipeline

import (
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
)

// apply moves an account's state by an event that passed, and forwards it. The
// checks left are those that depend on other accounts or on the operator.
func (p *Pipeline) apply(c *journal.Change, ev *event, v *verdict) error {
	if c.TakenDown && ev.Kind != firehose.Account {
		return errTakenDown
	}
	switch ev.Kind {
	case firehose.Identity:
		c.IdentityMark.Advance(&ev.Frame, ev.received)
	case firehose.Account:
		c.AccountMark.Advance(&ev.Frame, ev.received)
		c.SetUpstream(standingOf(ev), ev.origin.id)
		if err := p.place(c, ev, v); err != nil || c.TakenDown {
			c.Announce(announceTime(ev)) // this relay's status stands in for the upstream's
			if err == nil {
				err = errTakenDown
			}
			return err
		}
	default:
		if c.Upstream.Inactive { // its PDS has just said otherwise
			c.SetUpstream(account.Standing{}, 0)
		}
		err := p.place(c, ev, v)
		if c.Standing() != c.Stored.Standing() || err != nil && c.Host != c.Stored.Host {
			c.Announce(announceTime(ev))
		}
		if err != nil {
			return err
		}
		p.advance(c, ev, v)
	}
	// The entry and the cursor in it become durable together, so the cursor may count this event.
	ev.origin.Cursor.Finish(ev.ticket)
	record := journal.Record{Frame: v.frame, Unproved: v.Proof != verify.Proved}
	if ev.origin != p.self {
		record.Source, record.Cursor = ev.origin.id, ev.origin.Cursor.Safe()
	}
	c.Emit(record)
	return nil
}

// announceTime dates an #account by the event that caused it, so that relays
// downstream, which deduplicate by time, still take the events that follow.
func announceTime(ev *event) time.Time {
	if at := ev.When(); at.Before(ev.received) {
		return at
	}
	return ev.received
}

// place puts an account on its host, or throttles it if it would take a place
// that a direct PDS does not have.
func (p *Pipeline) place(c *journal.Change, ev *event, v *verdict) error {
	if v.host != 0 {
		c.Host = v.host
	}
	c.Throttled = false
	limit := ev.origin.AccountLimit.Load()
	entering := c.Counted() && (!c.Stored.Counted() || c.Stored.Host != c.Host)
	if limit == nil || !entering || p.journal.Accounts.Counts(c.Host).Active < *limit {
		return nil
	}
	c.Throttled, c.Missed = true, true
	return reject.Errorf(reject.AccountLimit, "%s is at its limit of %d active accounts", ev.origin.pds, *limit)
}

func (p *Pipeline) advance(c *journal.Change, ev *event, v *verdict) {
	if ev.Kind == firehose.Sync {
		c.SyncMark.Advance(&ev.Frame, ev.received)
		c.Missed = false
		p.owedTries.Remove(ev.DID)
	} else {
		p.counters.byProof[v.Proof].Add(1)
		if c.Data.Defined() && ev.PrevData.Defined() && ev.PrevData != c.Data {
			p.counters.chainBreaks.Add(1)
		}
		c.SyncMark = account.Mark{} // it concerned the old rev
	}
	c.Rev, c.Head, c.Data = v.Commit.Rev, v.Commit.CID, v.Commit.Data
}
