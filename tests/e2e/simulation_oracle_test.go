package e2e_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/assert"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// entry is an event that an account made, with where it went.
type entry struct {
	key        string
	kind       firehose.Kind
	rev        syntax.TID
	deliveries []*delivery
	// patchy is set if a source that carries the account left it out, or may have.
	patchy bool
	// excused is set if it could no longer be verified, or the account was withheld, before the server had to have judged it.
	excused bool
}

func (e *entry) judged() bool {
	return slices.ContainsFunc(e.deliveries, func(d *delivery) bool { return d.judged && d.assures() })
}

func (e *entry) assured() bool { return slices.ContainsFunc(e.deliveries, (*delivery).assures) }

func (e *entry) isPatchy() bool {
	return e.patchy || slices.ContainsFunc(e.deliveries, func(d *delivery) bool { return d.outlet.read && !d.assures() })
}

// life is an account with all that it has made.
type life struct {
	*simnet.Account
	entries []*entry
	// heldBy is the relay that has taken it down, if one has.
	heldBy atomic.Pointer[outlet]
	// meddled is set once someone other than its present PDS has given its status.
	meddled bool
}

// excuse notes that what the server has yet to judge may no longer pass.
func (l *life) excuse() {
	for _, e := range l.entries {
		e.excused = e.excused || !e.judged()
	}
}

// whole reports whether every source that carries the account has delivered all of it.
func (l *life) whole() bool { return !l.meddled && !slices.ContainsFunc(l.entries, (*entry).isPatchy) }

// noticesWhole is whole for the events that have no rev to tell them from a restamped copy.
func (l *life) noticesWhole() bool {
	return !l.meddled && !slices.ContainsFunc(l.entries, func(e *entry) bool { return e.kind != firehose.Commit && e.isPatchy() })
}

// tally is what the oracle saw, so that a run shows how much it has checked.
type tally struct{ Commits, Required, Lost, Notices, NoticesRequired, NoticesLost, NoticesRepeated, ExactAccounts int }

// check holds what came out of one account against what it made:
//
//   - nothing comes out that it did not make, and its commits come once and in order;
//   - a commit comes out if a source delivered it for sure, and it could still be verified;
//   - any other commit that is missing between two that passed lies in a gap that the server shows;
//   - an #identity or #account comes once, unless sources left out some of those;
//   - if no source left out anything, all comes out, in the order in which it was made.
func (l *life) check(t testing.TB, out []*firehose.Frame, shown api.Repo, sum *tally) {
	var (
		count       = map[string]int{}
		first, last syntax.TID
		got, want   []string
	)
	for _, f := range out {
		key := simnet.Key(f)
		made := slices.ContainsFunc(l.entries, func(e *entry) bool { return e.key == key })
		// The server announces statuses and owed commits itself, and relays announce takedowns.
		assert.True(t, made || f.Kind == firehose.Account || f.Kind == firehose.Sync, "forged: %s", key)
		assert.True(t, f.Rev == "" || f.Rev > last || f.Rev == last && f.Kind == firehose.Sync, "out of order: %s", key)
		count[key]++
		first, last, got = cmp.Or(first, f.Rev), max(last, f.Rev), append(got, key)
	}
	exact, noticesWhole := l.whole(), l.noticesWhole()
	for _, e := range l.entries {
		required, missing := e.assured() && !e.excused, count[e.key] == 0
		want, exact = append(want, e.key), exact && required
		switch e.kind {
		case firehose.Commit:
			inGap := slices.ContainsFunc(shown.Gaps, func(g api.Gap) bool { return g.After < string(e.rev) && string(e.rev) <= g.Before })
			assert.False(t, missing && required, "lost: %s\n%s", e.key, l.describe(count, shown))
			assert.False(t, missing && first < e.rev && e.rev < last && !inGap, "lost in silence: %s\n%s", e.key, l.describe(count, shown))
			sum.Commits, sum.Required, sum.Lost = sum.Commits+1, sum.Required+one(required), sum.Lost+one(missing)
		case firehose.Identity, firehose.Account:
			required = required && noticesWhole
			assert.False(t, required && count[e.key] != 1, "%d times: %s\n%s", count[e.key], e.key, l.describe(count, shown))
			sum.Notices, sum.NoticesRequired = sum.Notices+1, sum.NoticesRequired+one(required)
			sum.NoticesLost, sum.NoticesRepeated = sum.NoticesLost+one(missing && e.assured()), sum.NoticesRepeated+one(count[e.key] > 1)
		}
	}
	if exact {
		sum.ExactAccounts++
		assert.Equal(t, want, got)
	}
}

func one(yes bool) int {
	if yes {
		return 1
	}
	return 0
}

func (l *life) describe(count map[string]int, shown api.Repo) string {
	var b strings.Builder
	for _, e := range l.entries {
		if count[e.key] == 1 && e.kind == firehose.Commit {
			continue
		}
		fmt.Fprintf(&b, "  out %d, excused %t: %s", count[e.key], e.excused, strings.TrimPrefix(e.key, string(l.DID)))
		for _, d := range e.deliveries {
			if account := d.event.Account; account != nil && d == e.deliveries[0] {
				fmt.Fprintf(&b, " %s", *cmp.Or(account.Status, new("active")))
			}
			fmt.Fprintf(&b, " [%s relay=%t assures=%t]", d.outlet.Name(), d.outlet.isRelay, d.assures())
		}
		b.WriteByte('\n')
	}
	return fmt.Sprintf("%s  shown as %+v, last rejection %+v", &b, shown, shown.LastRejection)
}

// statusAgrees reports whether the server shows the account as the network does.
func (l *life) statusAgrees(shown api.Repo) bool {
	want := cmp.Or(l.Status(), api.StatusActive)
	if l.heldBy.Load() != nil && want != api.StatusDeleted {
		want = api.StatusTakenDown
	}
	// A relay that left out the end of a takedown goes on withholding an account that is inactive anyway.
	return shown.Status == want || want == api.StatusDeactivated && len(shown.WithheldBy) > 0
}
