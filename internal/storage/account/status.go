package account

import (
	"slices"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// Standing is whether an account is active, and the status that goes with that.
type Standing struct {
	Inactive bool
	Status   string
}

// Deleted reports whether the account is gone.
func (s Standing) Deleted() bool { return s.Inactive && s.Status == api.StatusDeleted }

// Moderated reports whether a relay that says this may be speaking for itself.
func (s Standing) Moderated() bool {
	return s.Inactive && (s.Status == api.StatusTakenDown || s.Status == api.StatusSuspended)
}

// Hold is a relay source's takedown or suspension.
type Hold struct {
	Source endpoint.ID
	Status string
	// Stream and AtUS are those of the event that said so.
	Stream uint64
	AtUS   int64
}

// Status is what each authority says of an account. None can change another's word.
// Its methods never write to a slice that it had, so a copy stays as it was.
type Status struct {
	// Upstream is the word of the account's PDS, direct or reported.
	Upstream Standing
	// Holds has an item for each relay that withholds the account, oldest first.
	Holds []Hold
	// Disputed is set once the account has shown life under a hold, whose lifting may have been missed.
	Disputed bool
	// Throttled and TakenDown are this relay's own decisions.
	Throttled, TakenDown bool

	// unsorted is the source of a takedown in Upstream that format version 1
	// stored, when it was not kept whether the source was a relay.
	unsorted endpoint.ID
}

// Standing returns what consumers are told: inactive if any authority withholds
// the account. A deletion comes first, since it alone tells them to erase what they hold.
func (s *Status) Standing() Standing {
	switch {
	case s.Upstream.Deleted():
		return s.Upstream
	case s.TakenDown:
		return Standing{true, api.StatusTakenDown}
	case len(s.Holds) > 0:
		return Standing{true, s.Holds[0].Status}
	case s.Throttled:
		return Standing{true, api.StatusThrottled}
	}
	return s.Upstream
}

// Overruled reports whether the account is withheld whatever its PDS says.
func (s *Status) Overruled() bool { return s.TakenDown || len(s.Holds) > 0 }

// hold records a relay's takedown or suspension, in place of an earlier one.
func (s *Status) hold(h Hold) {
	if i := s.holdOf(h.Source); i < 0 {
		s.Holds = append(slices.Clone(s.Holds), h)
	} else if h.Stream == s.Holds[i].Stream || h.AtUS >= s.Holds[i].AtUS {
		s.Holds = slices.Replace(slices.Clone(s.Holds), i, i+1, h)
	}
}

// HeldBy reports whether a relay withholds the account.
func (s *Status) HeldBy(source endpoint.ID) bool { return s.holdOf(source) >= 0 }

func (s *Status) holdOf(source endpoint.ID) int {
	return slices.IndexFunc(s.Holds, func(h Hold) bool { return h.Source == source })
}

// Lift ends one relay's hold, if it has one.
func (s *Status) Lift(source endpoint.ID) {
	s.Holds = slices.DeleteFunc(slices.Clone(s.Holds), func(h Hold) bool { return h.Source == source })
	if len(s.Holds) == 0 {
		s.Holds, s.Disputed = nil, false
	}
}

// Sort makes a hold of a takedown from format version 1, if a relay sent it.
func (a *Account) Sort(isRelay func(endpoint.ID) bool) {
	if a.unsorted != 0 && isRelay(a.unsorted) {
		h := Hold{Source: a.unsorted, Status: a.Upstream.Status}
		for _, n := range a.AccountMark.notices {
			h.AtUS = n.AtUS
		}
		a.hold(h)
		a.Upstream = Standing{}
	}
	a.unsorted = 0
}

// Word is an #account from a source that may speak for the account.
type Word struct {
	Standing
	// Relay is the source, or zero for the account's own PDS.
	Relay endpoint.ID
	// Stream is that of its Arrival, and AtUS that of its Match.
	Stream uint64
	AtUS   int64
	// News is set unless the event is a copy of one that was heard, or is outdated.
	News bool
	// Latest is set for a copy of the newest event, and FromPDS if the PDS itself has sent that one.
	Latest, FromPDS bool
}

// Hear records a word with the authority that it comes from.
//
// A relay's takedown cannot be told from one that it passes on, so it is the
// relay's own unless the PDS was heard to say it first. The reverse does not
// hold: a PDS that repeats a relay's takedown does not make it its own to lift.
// Any other word from a relay lifts its hold, if it comes after that: later in
// the same stream, or by its time where the stream is being read anew.
func (s *Status) Hear(w Word) {
	switch {
	case w.Relay == 0:
		if w.News || w.Latest {
			s.Upstream = w.Standing
		}
	case w.Moderated():
		if w.News || !w.FromPDS && (w.Latest || len(s.Holds) > 0) {
			s.hold(Hold{w.Relay, w.Status, w.Stream, w.AtUS})
		}
	default:
		// A relay may tell of a deletion ahead of its own takedown, as this one does.
		if i := s.holdOf(w.Relay); i >= 0 && !w.Deleted() && (w.Stream == s.Holds[i].Stream || w.AtUS > s.Holds[i].AtUS) {
			s.Lift(w.Relay)
		}
		if w.News {
			s.Upstream = w.Standing
		}
	}
}
