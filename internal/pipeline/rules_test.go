package pipeline

import (
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/assert"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func at(seconds float64) time.Time { return epoch.Add(time.Duration(seconds * float64(time.Second))) }

func TestMustWait(t *testing.T) {
	gap, doubt := patience{time.Minute, time.Minute}, patience{time.Minute, time.Second}
	behind, past, silent := rival{dated: at(-5)}, rival{dated: at(1)}, rival{dated: at(-5), silent: at(-5)}
	for name, c := range map[string]struct {
		rivals  []rival
		limit   patience
		hurried bool
		// until is the first second at which it goes.
		until int
	}{
		"alone":                        {nil, gap, false, 0},
		"a source that is behind":      {[]rival{behind}, gap, false, 60},
		"or not yet connected":         {[]rival{{}}, doubt, false, 60},
		"or silent, for a gap":         {[]rival{silent}, gap, false, 60},
		"or silent, for a doubt":       {[]rival{silent}, doubt, false, 1},
		"one that is offline":          {[]rival{{offline: true}}, gap, false, 0},
		"one past the moment":          {[]rival{past}, gap, false, 1},
		"past, but with events queued": {[]rival{{stance: holdsUnjudged, dated: at(1)}}, gap, false, 60},
		"one with the same gap":        {[]rival{{stance: holdsLater}}, gap, false, 0},
		"one past and one behind":      {[]rival{past, behind}, gap, false, 60},
		"a later commit's time is up":  {[]rival{behind}, gap, true, 0},
		"a lower commit, at any time":  {[]rival{{stance: holdsLower}}, patience{}, true, 100},
		"a gap_wait of 0":              {[]rival{behind}, patience{}, false, 0},
	} {
		w, second := waiter{moment: epoch, received: epoch}, 0
		for second < 100 && w.mustWait(c.rivals, c.limit, time.Second, c.hurried, at(float64(second))) {
			second++
		}
		assert.Equal(t, c.until, second, name)
	}
}

func TestOneOddDateDoesNotPassTheMoment(t *testing.T) {
	w := waiter{moment: epoch, received: epoch}
	for i, dated := range []float64{1, -5, 1, -5} {
		assert.True(t, w.mustWait([]rival{{dated: at(dated)}}, patience{time.Minute, time.Minute}, time.Second, false, at(0.6*float64(i))))
	}
}

func TestNextLook(t *testing.T) {
	var looks []float64
	for looked, again := epoch, true; again; looked, again = nextLook(epoch, epoch, looked, 10*time.Second) {
		looks = append(looks, looked.Sub(epoch).Seconds())
	}
	assert.Equal(t, []float64{0, 1, 2, 4, 8, 10}, looks)
	_, again := nextLook(at(-3600), epoch, epoch, 10*time.Second)
	assert.False(t, again, "no directory lags by an hour")
}

func TestCredenceOf(t *testing.T) {
	var (
		off       = account.Standing{Inactive: true, Status: api.StatusDeactivated}
		deleted   = account.Standing{Inactive: true, Status: api.StatusDeleted}
		takenDown = account.Standing{Inactive: true, Status: api.StatusTakenDown}
	)
	for name, c := range map[string]struct {
		likeness           account.Likeness
		said               account.Standing
		fromRelay, changes bool
		want               credence
	}{
		"news":                             {account.Fresh, off, true, true, pass},
		"a copy":                           {account.Copy, deleted, true, true, skip},
		"maybe a copy, changing nothing":   {account.Lookalike, off, true, false, skip},
		"maybe a copy, changing something": {account.Lookalike, off, true, true, askOrPass},
		"an older status":                  {account.Overtaken, off, true, true, askOrSkip},
		"an older deletion":                {account.Forgotten, deleted, true, true, askOrPass},
		"a relay's older takedown":         {account.Overtaken, takenDown, true, true, skipButHold},
		"a PDS's older takedown":           {account.Overtaken, takenDown, false, true, askOrSkip},
		"a relay repeats its takedown":     {account.Echo, takenDown, true, false, skip},
	} {
		assert.Equal(t, c.want, credenceOf(c.likeness, c.said, c.fromRelay, c.changes), name)
	}
}

func TestStanceOf(t *testing.T) {
	// An event with no rev is a notice.
	held := func(second int64, rev syntax.TID) *event {
		return &event{Frame: firehose.Frame{Rev: rev}, waiter: waiter{moment: time.Unix(second, 0)}, awaitsRivals: true}
	}
	for name, c := range map[string]struct {
		ours   *event
		theirs []*event
		want   stance
	}{
		"a lower commit":                 {held(5, "b"), []*event{held(9, "a")}, holdsLower},
		"a lower commit behind a notice": {held(5, "b"), []*event{held(9, ""), held(1, "a")}, holdsLower},
		"a later commit":                 {held(5, "b"), []*event{held(1, "c")}, holdsLater},
		"a later commit behind a notice": {held(5, "b"), []*event{held(9, ""), held(9, "c")}, holdsLater},
		"an earlier notice":              {held(5, "b"), []*event{held(1, "")}, holdsEarlier},
		"a later notice, and no commit":  {held(5, "b"), []*event{held(9, "")}, holdsNothing},
		"a later notice than ours":       {held(5, ""), []*event{held(9, "")}, holdsLater},
		"an event that is not judged":    {held(5, "b"), []*event{{}}, holdsUnjudged},
	} {
		c.ours.strand = &strand{events: []*event{c.ours}}
		assert.Equal(t, c.want, stanceOf(&strand{events: c.theirs, isParked: true}, c.ours), name)
	}
}
