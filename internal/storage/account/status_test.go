package account

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

var (
	active      = Standing{}
	deactivated = Standing{true, api.StatusDeactivated}
	deleted     = Standing{true, api.StatusDeleted}
	takenDown   = Standing{true, api.StatusTakenDown}
	suspended   = Standing{true, api.StatusSuspended}
)

func TestStanding(t *testing.T) {
	held := []Hold{{Source: 1, Status: api.StatusSuspended}}
	for name, c := range map[string]struct {
		status Status
		want   Standing
	}{
		"nobody objects":             {Status{}, active},
		"the PDS":                    {Status{Upstream: deactivated}, deactivated},
		"a relay over the PDS":       {Status{Upstream: deactivated, Holds: held}, suspended},
		"the operator over a relay":  {Status{TakenDown: true, Holds: held}, takenDown},
		"a limit":                    {Status{Throttled: true}, Standing{true, api.StatusThrottled}},
		"a deletion over everything": {Status{Upstream: deleted, TakenDown: true, Holds: held}, deleted},
	} {
		assert.Equal(t, c.want, c.status.Standing(), name)
	}
}

func TestHear(t *testing.T) {
	news := func(relay endpoint.ID, s Standing, at int64) Word {
		return Word{Standing: s, Relay: relay, Stream: uint64(relay), AtUS: at, News: true}
	}
	for name, c := range map[string]struct {
		words []Word
		want  Standing
	}{
		"the PDS lifts its own takedown":        {[]Word{news(0, takenDown, 1), news(0, active, 2)}, active},
		"also if a relay has repeated it":       {[]Word{news(0, takenDown, 1), {Standing: takenDown, Relay: 1, Latest: true, FromPDS: true}, news(0, active, 2)}, active},
		"but not one that it repeats":           {[]Word{news(1, takenDown, 1), {Standing: takenDown, Latest: true}, news(0, active, 2)}, takenDown},
		"a relay reports the PDS":               {[]Word{news(0, deactivated, 1), news(1, active, 2)}, active},
		"a relay lifts its own":                 {[]Word{news(1, suspended, 2), news(1, active, 1)}, active},
		"and not another's":                     {[]Word{news(1, suspended, 1), news(2, active, 2)}, suspended},
		"nor by its past, when read anew":       {[]Word{news(1, suspended, 2), {Relay: 1, Stream: 7, AtUS: 1}}, suspended},
		"nor by reporting a deletion":           {[]Word{news(1, suspended, 1), news(1, deleted, 2), news(0, active, 3)}, suspended},
		"a second relay's copy is its own hold": {[]Word{news(1, takenDown, 1), {Standing: takenDown, Relay: 2, Latest: true}, news(1, active, 2)}, takenDown},
		"unless it comes after the lifting":     {[]Word{news(1, takenDown, 1), news(1, active, 2), {Standing: takenDown, Relay: 2}}, active},
	} {
		var s Status
		for _, w := range c.words {
			s.Hear(w)
		}
		assert.Equal(t, c.want, s.Standing(), name)
	}
}

// An account is served exactly when the last word of no authority withholds it.
func TestEachAuthorityKeepsItsWord(t *testing.T) {
	standings := []Standing{active, active, active, deactivated, takenDown, suspended}
	for seed := range uint64(200) {
		var (
			rng      = rand.New(rand.NewPCG(seed, 0))
			s        Status
			withhold [3]bool // the PDS, and two relays
		)
		for at := range int64(30) {
			source, said := rng.IntN(3), standings[rng.IntN(len(standings))]
			s.Hear(Word{Standing: said, Relay: endpoint.ID(source), Stream: uint64(source), AtUS: at, News: true})
			if source > 0 {
				withhold[source] = said.Moderated()
			}
			if source == 0 || !said.Moderated() {
				withhold[0] = said.Inactive
			}
			require.Equal(t, slices.Contains(withhold[:], true), s.Standing().Inactive, "seed %d", seed)
		}
	}
}
