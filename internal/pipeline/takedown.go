package pipeline

import (
	"cmp"
	"context"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
)

// TakedownSetting is by DID.
const TakedownSetting setting.Of[Takedown] = "takedown"

// Takedown is the operator's word on an account.
type Takedown struct {
	Down bool `json:"down"`
	// FromUS and UntilUS bound the latest takedown in a cluster. They date its announcements.
	FromUS  int64 `json:"from_us,omitempty"`
	UntilUS int64 `json:"until_us,omitempty"`
}

// then returns the word that follows t. Saying the same again moves no date,
// so a twin that hears only the repetition announces what the other did.
func (t Takedown) then(down bool, atUS int64) Takedown {
	switch {
	case down == t.Down:
		return t
	case down:
		return Takedown{Down: true, FromUS: atUS}
	}
	return Takedown{FromUS: t.FromUS, UntilUS: atUS}
}

// Date is that of the announcement of a word that was written at the given time.
func (t Takedown) Date(written time.Time) time.Time {
	if dated := cmp.Or(t.UntilUS, t.FromUS); dated != 0 {
		return time.UnixMicro(dated)
	}
	return written
}

// EditTakedown withholds an account, or restores it from the operator's takedown and from every relay's.
func EditTakedown(did syntax.DID, down bool) setting.Edit {
	return func(current *setting.Setting, atUS int64) (setting.Setting, bool) {
		var was Takedown
		if t, _ := TakedownSetting.Read(current); t != nil { // a malformed one is replaced
			if was = *t; was.Down {
				was.FromUS = cmp.Or(was.FromUS, current.AtUS)
			}
		}
		return TakedownSetting.Set(string(did), was.then(down, atUS)), true
	}
}

// Handle adds the appliers of the pipeline's settings. A takedown is durable with
// the next checkpoint, and is announced if announces says so.
func (p *Pipeline) Handle(appliers setting.Appliers, announces func(syntax.DID) bool) {
	p.handleSeats(appliers, false)
	TakedownSetting.Handle(appliers, func(_ context.Context, s *setting.Setting, t *Takedown) error {
		did, err := syntax.ParseDID(s.Key)
		if err != nil {
			return setting.Malformed(err)
		}
		return p.takeDown(did, cmp.Or(t, new(Takedown)), s.At(), announces(did))
	})
}

func (p *Pipeline) takeDown(did syntax.DID, t *Takedown, written time.Time, announce bool) error {
	if err := p.journal.Log.Err(); err != nil {
		return err
	}
	p.peers.Load().noteTakedown(did, t)
	return p.changeStatusAt(did, announce, func(c *journal.Change) (at time.Time) {
		if c.TakenDown != t.Down {
			written = t.Date(written)
		}
		c.Missed = c.Missed || announce && c.TakenDown != t.Down && c.Rev != ""
		if c.TakenDown = t.Down; !t.Down {
			c.Holds, c.Disputed = nil, false
		}
		return written
	})
}
