package pipeline

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	// vacantTicks is how long a seat is kept for an account that has left, so that a twin can catch up first.
	vacantTicks = 3
	// fullTicks is how long after this node a twin may still find a host full.
	fullTicks = 2
)

// outage is a run of failed claims.
type outage struct {
	since, last time.Time
	// aloneUntil is when the node next asks for a seat. Until then it goes by what it last knew.
	aloneUntil time.Time
	// unreachable is set if the last failure is one whose end shows without asking.
	unreachable bool
}

// alone needs mu.
func (c *peers) alone() bool {
	return time.Now().Before(c.outage.aloneUntil) && (!c.outage.unreachable || c.Problem() != nil)
}

// applicant is an account that wants a place on a host.
type applicant struct {
	did    syntax.DID
	host   endpoint.ID
	origin *Origin
	// throttled is set if this node has refused it, and arrived to its event's date if it has never had a place.
	throttled bool
	arrived   time.Time
}

// admissionOf does not block.
func (p *Pipeline) admissionOf(who applicant) admission {
	limit, c := who.origin.AccountLimit.Load(), p.peers.Load()
	switch {
	case limit == nil:
		return admit
	case c != nil:
		verdict, _ := p.weigh(c, who, *limit)
		return verdict
	case p.journal.Accounts.Counts(who.host).Active < *limit:
		return admit
	}
	return refuse
}

// weigh is admissionOf in a cluster. It also reports whether some twin may have throttled the account.
//
// Twins read an event at different times, and room may be made in between. So they go by its date: if
// the host was full then, the account has waited for its seat, and both throttle it before they admit it.
func (p *Pipeline) weigh(c *peers, who applicant, limit int64) (_ admission, waited bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	h, dated := c.seatingOf(who.host), !who.arrived.IsZero()
	if number, seated := h.numbers[who.did]; seated {
		if s := h.seats[number]; s.Waited && dated && who.arrived.UnixMicro() < s.atUS {
			h.invited[who.did] = true
			return refuse, true
		}
		return admit, false
	}
	r, _ := c.room(h, limit, p.journal.Accounts.Counts(who.host).Active)
	waited = who.throttled || dated && who.arrived.Before(h.fullAt.Add(fullTicks*p.timing.Tick))
	if offer := r.offer(waited); offer != claimSeat || !c.alone() {
		return offer, waited
	}
	return admit, waited
}

// admittedAt dates the return of an account that was throttled.
func (c *peers) admittedAt(did syntax.DID, host endpoint.ID, otherwise time.Time) time.Time {
	if c == nil {
		return otherwise
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	h := c.seatingOf(host)
	if number, seated := h.numbers[did]; seated {
		return time.UnixMicro(h.seats[number].atUS)
	}
	return otherwise
}

// claim asks the cluster for a seat, until admissionOf has another answer.
func (p *Pipeline) claim(ctx context.Context, who applicant) {
	c := p.peers.Load()
	if c == nil {
		return
	}
	c.mu.Lock()
	h := c.seatingOf(who.host)
	c.mu.Unlock()
	if h.claiming.Take(ctx) != nil {
		return
	}
	defer h.claiming.Free()
	for ctx.Err() == nil && p.peers.Load() == c && p.admissionOf(who) == claimSeat {
		// Twins try the same seat, so that one of them finds it to be the account's already.
		number := 0
		c.mu.RLock()
		for h.seats[number] != nil {
			number++
		}
		c.mu.RUnlock()
		key, began := seatKey(who.host, number), time.Now()
		err := c.Edit(ctx, seatSetting.ID(key), func(current *setting.Setting, _ int64) (setting.Setting, bool) {
			holder, _ := seatSetting.Read(current) // a malformed one is replaced
			limit := who.origin.AccountLimit.Load()
			if holder != nil || limit == nil {
				return setting.Setting{}, false
			}
			verdict, waited := p.weigh(c, who, *limit) // anew, since NATS may have kept it waiting
			return seatSetting.Set(key, seatHolder{who.did, waited}), verdict == claimSeat
		})
		if c.noteClaim(err, began, p.timing.Hold/2); err != nil {
			task.Sleep(ctx, p.timing.Retry/10)
		}
	}
}

// noteClaim lets the node decide alone once claims have failed for longer than an election takes.
func (c *peers) noteClaim(err error, began time.Time, patience time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	o, now := &c.outage, time.Now()
	if err == nil {
		*o = outage{}
		return
	}
	if began.Sub(o.last) > 2*patience {
		o.since = began
	}
	if o.last, o.unreachable = now, c.Problem() != nil; now.Sub(o.since) >= patience {
		o.aloneUntil = now.Add(patience / 2)
	}
}

// Places returns how many of a direct PDS's places are taken, in a cluster by all shards, and whether that is all.
func (p *Pipeline) Places(o *Origin) (taken int64, full bool) {
	limit, c := o.AccountLimit.Load(), p.peers.Load()
	taken = p.journal.Accounts.Counts(o.host).Active
	if limit == nil || c == nil {
		return taken, limit != nil && taken >= *limit
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	r, _ := c.room(c.seatingOf(o.host), *limit, taken)
	// The other shards' shares are taken to be as full as this one's.
	return r.taken + r.excess + min(r.unseated, r.share)*int64(c.shard.Count()), r.offer(false) == refuse
}

// SetAccountLimit gives a direct PDS its limit. Nil sets none.
func (p *Pipeline) SetAccountLimit(o *Origin, limit *int64) {
	if c, old := p.peers.Load(), o.AccountLimit.Load(); c != nil && old != nil && (limit == nil || *limit > *old) {
		_, full := p.Places(o)
		c.mu.Lock()
		// With a claim under way, a twin may know of the last seats going before this node does.
		if h := c.seatingOf(o.host); full || len(h.claiming) > 0 {
			h.fullAt = time.Now()
		}
		c.mu.Unlock()
	}
	o.AccountLimit.Store(limit)
}

// Admit lets a direct PDS's throttled accounts in, as far as there is room.
func (p *Pipeline) Admit(ctx context.Context, o *Origin) error {
	if c := p.peers.Load(); c != nil {
		if err := p.tendSeats(ctx, c, o); err != nil {
			return err
		}
	}
	full := func() bool { _, full := p.Places(o); return full }
	if p.journal.Accounts.Counts(o.host).Throttled == 0 || full() {
		return nil
	}
	return p.eachMember(ctx, account.Throttled(o.host), func(did syntax.DID) error {
		if full() {
			return errEnough
		}
		if p.peers.Load() != nil && p.isStray(did) { // its seat would never show here, so it would claim them all
			return nil
		}
		p.claim(ctx, applicant{did: did, host: o.host, origin: o, throttled: true})
		return p.admitOne(did, o)
	})
}

func (p *Pipeline) admitOne(did syntax.DID, o *Origin) error {
	return p.changeStatusAt(did, true, func(c *journal.Change) time.Time {
		if c.Throttled && c.Host == o.host && p.admissionOf(applicant{did: did, host: o.host, origin: o, throttled: true}) == admit {
			c.Throttled, c.Guest = false, false
		}
		return p.peers.Load().admittedAt(did, o.host, time.Now())
	})
}

// tendSeats admits the accounts that a twin has found a seat for, gives back
// vacant seats, and tells the other shards of this one's excess.
func (p *Pipeline) tendSeats(ctx context.Context, c *peers, o *Origin) (err error) {
	limit, active := o.AccountLimit.Load(), p.journal.Accounts.Counts(o.host).Active
	c.mu.Lock()
	h := c.seatingOf(o.host)
	invited := slices.Collect(maps.Keys(h.invited))
	clear(h.invited)
	vacant := map[int]int64{}
	for number, since := range h.vacated {
		if time.Since(since) >= vacantTicks*p.timing.Tick {
			vacant[number] = h.seats[number].atUS
		}
	}
	var excess int64
	if limit != nil {
		_, excess = c.room(h, *limit, active)
	}
	// Twins may count differently for good, so each speaks only when its own count changes.
	report := excess != h.excess[c.shard] && (h.seen == nil && active > 0 || h.seen != nil && *h.seen != excess)
	if !report {
		h.seen = &excess
	}
	c.mu.Unlock()

	for _, did := range invited {
		err = errors.Join(err, p.admitOne(did, o))
	}
	if c.Problem() != nil {
		return err
	}
	for number, atUS := range vacant {
		key := seatKey(o.host, number)
		if c.Edit(ctx, seatSetting.ID(key), func(current *setting.Setting, _ int64) (setting.Setting, bool) {
			return seatSetting.Delete(key), current.AtUS == atUS
		}) != nil {
			return err // the link reports its own trouble, and the next tick tries again
		}
	}
	if report && setting.Editor(c.Edit).Write(ctx, excessSetting.Set(fmt.Sprintf("%x/%s", uint64(o.host), c.shard), excess)) == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		h.seen = &excess
	}
	return err
}
