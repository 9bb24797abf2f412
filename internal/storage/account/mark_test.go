package account

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func arrival(stream uint64, seq int64, s Standing, at time.Duration) Arrival {
	us := epoch.Add(at).UnixMicro()
	return Arrival{Notice: Notice{Content: s.Digest(), StampUS: us, AtUS: us}, Stream: stream, Seq: seq, Withholds: s.Inactive}
}

func TestMatch(t *testing.T) {
	var m Mark
	m.Add(arrival(1, 10, deactivated, 0))
	m.Add(arrival(1, 11, active, time.Minute))
	undated := arrival(2, 1, deactivated, time.Second)
	undated.StampUS = 0
	for name, c := range map[string]struct {
		arrival Arrival
		want    Likeness
	}{
		"the same stream, whatever the time": {arrival(1, 12, deleted, -time.Hour), Fresh},
		"the same stream and seq, restamped": {arrival(1, 11, active, time.Hour), Reread},
		"its past under a new seq":           {arrival(1, 12, deactivated, 0), Echo},
		"another stream's copy":              {arrival(2, 1, deactivated, 0), Copy},
		"restamped":                          {arrival(2, 1, active, 2*time.Minute), Lookalike},
		"without a time":                     {undated, Lookalike},
		"the same status much later":         {arrival(2, 1, active, time.Hour), Fresh},
		"unless it withholds":                {arrival(2, 1, deactivated, time.Hour), Lookalike},
		"news from another stream":           {arrival(2, 1, deleted, 2*time.Minute), Fresh},
		"one that the first left out":        {arrival(2, 1, deleted, time.Second), Overtaken},
	} {
		assert.Equal(t, c.want, m.Match(c.arrival).Likeness, name)
	}
}

func TestStrippedHandleIsTheSameEvent(t *testing.T) {
	named, stripped := Arrival{Notice: Notice{Digest("a.test"), 1, 1, true}, Stream: 1, Seq: 1}, Arrival{Notice: Notice{0, 1, 1, false}, Stream: 2, Seq: 1}
	for _, order := range [][2]Arrival{{named, stripped}, {stripped, named}} {
		var m Mark
		m.Add(order[0])
		assert.Equal(t, Copy, m.Match(order[1]).Likeness)
	}
}

// Streams that each carry all of an account's notices, in any interleaving, with
// or without times of their own and with rereads, let each through once and in order.
func TestCompleteStreamsPassEachNoticeOnce(t *testing.T) {
	for seed := range uint64(300) {
		var (
			rng     = rand.New(rand.NewPCG(seed, 0))
			made    []Standing
			a       Account
			next    [3]int
			passed  []int
			restamp = time.Duration(seed%2) * time.Millisecond
		)
		for range 30 {
			made = append(made, []Standing{active, deactivated, deleted}[rng.IntN(3)])
		}
		for slices.Min(next[:]) < len(made) {
			stream := rng.IntN(len(next))
			if next[stream] == len(made) || next[stream] >= slices.Min(next[:])+maxNotices {
				continue
			}
			i := max(next[stream]-rng.IntN(4)/3, 0)
			next[stream] = max(next[stream], i+1)
			got := arrival(uint64(stream), int64(i+1), made[i], time.Duration(i)*time.Second+time.Duration(stream)*restamp)
			if match := a.AccountMark.Match(got); match.Likeness == Fresh {
				a.AccountMark.Add(got)
				passed = append(passed, i)
			} else {
				a.AccountMark.Skip(got, match)
			}
			var err error
			a, err = Decode(a.Encode())
			require.NoError(t, err)
		}
		require.Len(t, passed, len(made), "seed %d", seed)
		require.True(t, slices.IsSorted(passed), "seed %d", seed)
	}
}
