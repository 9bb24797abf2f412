package account

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
)

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func rev(n int) syntax.TID { return syntax.NewTIDFromTime(epoch.Add(time.Duration(n)*time.Second), 0) }
func root(n int) car.CID   { return car.Sum([]byte(strconv.Itoa(n))) }

// link is commit n of an honest repository.
func link(n int) Link {
	return Link{Rev: rev(n), Since: rev(n - 1), PrevData: root(n - 1), Dated: rev(n).Time()}
}

func TestFit(t *testing.T) {
	var chain Chain
	for _, n := range []int{5, 6, 9, 10} {
		chain.Advance(link(n), root(-n), root(n))
	}
	counted := syntax.NewTID(9000, 0)
	for name, c := range map[string]struct {
		chain Chain
		link  Link
		want  Fit
	}{
		"a repository's first commit":   {Chain{}, Link{Rev: rev(1)}, Next},
		"the first seen of many":        {Chain{}, link(5), Opens},
		"the next":                      {chain, link(11), Next},
		"an old host's, with no root":   {chain, Link{Rev: rev(11), Since: rev(10)}, Next},
		"after another root":            {chain, link(12), Skips},
		"after changes that cancel out": {chain, Link{Rev: rev(13), Since: rev(12), PrevData: root(10)}, Skips},
		"the head":                      {chain, link(10), Seen},
		"the end of a gap":              {chain, link(9), Seen},
		"the start of a gap":            {chain, link(6), Seen},
		"inside a gap":                  {chain, link(7), Late},
		"before the first":              {chain, link(4), Late},
		"a clock set back":              {chain, Link{Rev: rev(8), Since: rev(10)}, Backwards},
		"and the commit after that":     {Chain{Rev: rev(10), WentBack: rev(8)}, link(9), Backwards},
		"a host that counts":            {chain, Link{Rev: counted, Dated: rev(11).Time()}, Backwards},
		"that host's past":              {Chain{Rev: rev(10)}, Link{Rev: counted, Dated: rev(2).Time()}, Seen},
	} {
		assert.Equal(t, c.want, c.chain.Fit(c.link), name)
	}
}

// Whichever commits pass, one that did not is never called seen, and each gap is counted.
func TestNoSkippedCommitIsCalledSeen(t *testing.T) {
	for seed := range uint64(200) {
		var (
			rng    = rand.New(rand.NewPCG(seed, 0))
			chain  Chain
			passed = map[int]bool{}
			gaps   int64
			last   int
		)
		for n := 1; n < 40; n++ {
			if rng.IntN(10) < int(seed%5) {
				continue
			}
			if last > 0 && last != n-1 {
				gaps++
			}
			before, saved := chain, slices.Clone(chain.Gaps)
			chain.Advance(link(n), root(-n), root(n))
			require.Equal(t, saved, before.Gaps, "a copy stays as it was")
			passed[n], last = true, n
		}
		require.Equal(t, gaps, chain.GapCount)
		for n := 1; n <= last; n++ {
			if fit := chain.Fit(link(n)); !passed[n] {
				require.Equal(t, Late, fit, "seed %d, commit %d", seed, n)
			} else if gaps <= maxGaps {
				require.Equal(t, Seen, fit, "seed %d, commit %d", seed, n)
			}
		}
	}
}
