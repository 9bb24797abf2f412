package channel

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

func TestWhatMayBeOutTogether(t *testing.T) {
	old, other, live := index.Heading{Subject: "a"}, index.Heading{Subject: "b"}, index.Heading{Subject: "c", Live: true}
	for _, c := range []struct {
		out  []index.Heading
		next index.Heading
		want bool
	}{
		{nil, live, true},
		{[]index.Heading{old}, other, true},
		{[]index.Heading{old}, index.Heading{}, true},
		{[]index.Heading{old}, old, false},
		{[]index.Heading{old, {}}, index.Heading{}, false},
		{[]index.Heading{old}, live, false},
		{[]index.Heading{live}, old, false},
	} {
		l := lane{out: map[string]*entry{}, waiting: []*entry{{Heading: c.next}}}
		for _, h := range c.out {
			l.out[h.Subject], l.alone = &entry{Heading: h}, h.Live
		}
		require.Equal(t, c.want, l.canSend(), "%+v", c)
	}
}

func TestLanesAreBounded(t *testing.T) {
	var c Channel
	c.clear()
	id := int64(0)
	for repo := range uint32(100) {
		for l := c.lane(repo); l.spilled == 0; {
			id++
			c.add(l, index.Heading{ID: id, Repo: repo, Subject: "a"}, false)
		}
		require.Equal(t, id, c.lanes[repo].spilled)
		require.LessOrEqual(t, c.lanes[repo].size(), laneEntries)
		require.NotZero(t, c.lanes[repo].size(), "no account waits for another")
	}
	require.LessOrEqual(t, len(c.entries), maxEntries+100)
}

func TestTapStatus(t *testing.T) {
	for status, want := range map[string]string{
		"takendown": "takendown", "suspended": "suspended", "deleted": "deleted", "deactivated": "deactivated",
		"": "deactivated", "hibernating": "deactivated", "throttled": "", "desynchronized": "",
	} {
		got, news := tapStatus(account.Standing{Inactive: true, Status: status})
		if require.Equal(t, want != "", news, status); news {
			require.Equal(t, want, got)
		}
	}
}

func TestWhatATakerNeglectsGoesToAnother(t *testing.T) {
	c := &Channel{deps: &Deps{Timing: timing.Default()}, takers: map[*Taker]bool{}}
	c.clear()
	c.add(c.lane(1), index.Heading{ID: 1, Repo: 1, Subject: "a"}, false)
	takes := func(t *Taker) bool {
		picked := append(t.pick(&c.ready, 1), t.pick(&c.retries, 1)...)
		t.number(picked)
		return len(picked) > 0
	}
	neglect := func() { c.sweep(time.Now().Add(time.Hour)) }
	hung := c.Join()
	require.True(t, takes(hung))
	neglect()
	require.True(t, takes(hung), "there is no other")

	other := c.Join()
	require.False(t, takes(other), "the account stays with its taker")
	neglect()
	require.False(t, takes(hung))
	require.True(t, takes(other))
	neglect()
	require.False(t, takes(other))
	hung.Leave()
	require.True(t, takes(other))
}
