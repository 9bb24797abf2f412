package pipeline

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// The bucket lets only one write take a key that is free, so all nodes agree on who has each seat.
const (
	// seatSetting is by "HOST-ID/NUMBER".
	seatSetting setting.Of[seatHolder] = "seat"
	// excessSetting is by "HOST-ID/I/N", for a shard.
	excessSetting setting.Of[int64] = "excess"
)

type seatHolder struct {
	DID syntax.DID `json:"did"`
	// Waited is set if the account was throttled until then.
	Waited bool `json:"waited,omitempty"`
}

type seat struct {
	seatHolder
	atUS int64
	// occupied is set while the account is active on this node.
	occupied bool
}

// seating is one host's seats. peers.mu guards all but claiming.
type seating struct {
	host endpoint.ID
	// claiming keeps this node's claims from racing each other.
	claiming task.Slots

	seats map[int]*seat
	// numbers has the seats of this shard's accounts, of which occupied are.
	numbers  map[syntax.DID]int
	occupied int64
	// vacated has this shard's seats that are to be given back, and since when.
	vacated map[int]time.Time
	// invited has accounts that were given a seat, and may still be throttled here.
	invited map[syntax.DID]bool
	// fullAt is when the host was last seen to have no room.
	fullAt time.Time

	// excess is what each shard last reported, and seen this node's own when it last looked.
	excess map[shard.Shard]int64
	seen   *int64
}

func seatKey(host endpoint.ID, number int) string { return fmt.Sprintf("%x/%d", uint64(host), number) }

// seatingOf needs mu for writing.
func (c *peers) seatingOf(host endpoint.ID) *seating {
	if c.hosts[host] == nil {
		c.hosts[host] = &seating{
			host: host, claiming: make(task.Slots, 1), seats: map[int]*seat{}, numbers: map[syntax.DID]int{},
			vacated: map[int]time.Time{}, invited: map[syntax.DID]bool{}, excess: map[shard.Shard]int64{},
		}
	}
	return c.hosts[host]
}

// handleSeats adds appliers that change only memory, since a node keeps every shared setting anyway.
func (p *Pipeline) handleSeats(appliers setting.Appliers, recalling bool) {
	onHost := func(s *setting.Setting, apply func(c *peers, h *seating, rest string) error) error {
		first, rest, _ := strings.Cut(s.Key, "/")
		host, err := strconv.ParseUint(first, 16, 64)
		c := p.peers.Load()
		if err != nil || c == nil {
			return setting.Malformed(err)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		return apply(c, c.seatingOf(endpoint.ID(host)), rest)
	}
	seatSetting.Handle(appliers, func(_ context.Context, s *setting.Setting, holder *seatHolder) error {
		return onHost(s, func(c *peers, h *seating, rest string) error {
			number, err := strconv.Atoi(rest)
			if err != nil {
				return setting.Malformed(err)
			}
			if c.unseat(h, number); holder == nil {
				return nil
			}
			if h.seats[number] = (&seat{seatHolder: *holder, atUS: s.AtUS}); !c.shard.Has(holder.DID) {
				return nil
			}
			a, err := p.journal.Accounts.Get(holder.DID)
			c.seatOwn(h, number, &a, recalling)
			return err
		})
	})
	excessSetting.Handle(appliers, func(_ context.Context, s *setting.Setting, excess *int64) error {
		return onHost(s, func(c *peers, h *seating, rest string) error {
			of, err := shard.Parse(rest)
			if delete(h.excess, of); err == nil && excess != nil && of.Count() == c.shard.Count() {
				h.excess[of] = *excess
			}
			return setting.Malformed(err)
		})
	})
}

func (c *peers) unseat(h *seating, number int) {
	s := h.seats[number]
	if s == nil {
		return
	}
	h.occupy(number, false)
	delete(h.seats, number)
	delete(h.vacated, number)
	if own, seated := h.numbers[s.DID]; seated && own == number {
		delete(h.numbers, s.DID)
	}
	if c.absences[s.DID].untilUS == s.atUS {
		delete(c.absences, s.DID)
	}
}

// seatOwn takes note of the seat of an account in this shard.
func (c *peers) seatOwn(h *seating, number int, a *account.Account, recalling bool) {
	s := h.seats[number]
	if other, seated := h.numbers[s.DID]; seated { // twins have each claimed one, and both keep the lower
		h.occupy(other, false)
		h.vacated[max(number, other)] = time.Now()
		number = min(number, other)
	}
	h.numbers[s.DID] = number
	here := a.Counted() && a.Host == h.host
	switch h.occupy(number, here); {
	case here:
	case a.Throttled:
		h.invited[s.DID] = true
	case recalling && a.Host != 0 && !a.Guest: // it left before the node stopped; otherwise a twin is ahead
		h.vacated[number] = time.Now()
	}
	if s.Waited {
		c.noteAbsence(s.DID, absence{untilUS: s.atUS})
	}
}

func (h *seating) occupy(number int, occupied bool) {
	switch s := h.seats[number]; {
	case occupied && !s.occupied:
		s.occupied, h.occupied = true, h.occupied+1
		delete(h.vacated, number)
	case !occupied && s.occupied:
		s.occupied, h.occupied = false, h.occupied-1
	}
}

// placeOf returns the host on which an account takes up a place, or zero.
func placeOf(a *account.Account) endpoint.ID {
	if a.Counted() {
		return a.Host
	}
	return 0
}

// moved follows an account from one place to another.
func (c *peers) moved(did syntax.DID, from, to endpoint.ID) {
	if c == nil || from == to {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, host := range [...]endpoint.ID{from, to} {
		if h := c.hosts[host]; h != nil {
			if number, seated := h.numbers[did]; seated {
				if h.occupy(number, host == to); host == from {
					h.vacated[number] = time.Now()
				}
			}
		}
	}
}

// room needs mu for writing, and this node's active accounts on the host. It also returns this node's own excess.
func (c *peers) room(h *seating, limit, active int64) (r room, own int64) {
	r = roomOf(limit, c.shard)
	r.taken, r.unseated = int64(len(h.seats)), max(active-h.occupied, 0)
	own = max(r.unseated-r.share, 0)
	r.excess = max(own-h.excess[c.shard], 0)
	for _, excess := range h.excess {
		r.excess += excess
	}
	if r.offer(false) == refuse {
		h.fullAt = time.Now()
	}
	return r, own
}
