package ingest

import (
	"context"
	"fmt"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/cursor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// authorityWindow is how many of a host's events are weighed at a time.
const authorityWindow = 500

// tally counts a source's events that have been judged.
type tally struct{ judged, wrongHost, usurped int64 }

// posesAsPDS reports whether a window of events shows a host that relays other
// hosts' accounts. The past of one busy account that has moved away also fills
// a window with the wrong host, but is neither live nor of many accounts.
func posesAsPDS(t tally) bool { return t.wrongHost >= t.judged*9/10 && t.usurped >= t.judged/5 }

func (f *follower) checkAuthority() error {
	o, was := f.origin, f.window
	now := tally{o.Accepted.Load() + o.Duplicates.Load() + o.Rejected.Load(), o.WrongHost.Load(), o.Usurped.Load()}
	t := tally{now.judged - was.judged, now.wrongHost - was.wrongHost, now.usurped - was.usurped}
	if t.judged < authorityWindow {
		return nil
	}
	if f.window = now; !posesAsPDS(t) {
		return nil
	}
	return &fault{kind: faultAuthority, err: fmt.Errorf("%d of its last %d events were for accounts on other hosts; is it a relay?", t.wrongHost, t.judged)}
}

// checkAlias ends the connection of a discovered host that is another source under a second name.
func (f *follower) checkAlias() error {
	home := f.origin.AliasOf()
	if home == nil || f.listed().named() {
		return nil
	}
	return &fault{kind: faultAlias, err: fmt.Errorf("it is another name of %s, through which it is read", home.Host())}
}

// shadow keeps an alias's cursor level with its home's, until it is needed
// after all. The event that shows that is unfinished until then, so the cursor has not passed it.
func (s *source) shadow(ctx context.Context) {
	for home := s.origin.AliasOf(); home != nil && !s.listed().named() && task.Sleep(ctx, s.in.deps.Timing.Tick); {
		safe := home.Cursor.Safe()
		if s.origin.AliasOf() != home {
			return
		}
		s.origin.Cursor.Reset(cursor.At(safe.Seq))
	}
}
