package crawler

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
)

func TestOpening(t *testing.T) {
	for name, c := range map[string]struct {
		at           situation
		auto, sparse opening
	}{
		"some collections":  {situation{narrow: true, spare: walkBurst}, walkIfCheaper, walkFirst},
		"all collections":   {situation{spare: walkBurst}, exportFirst, exportFirst},
		"a spent budget":    {situation{narrow: true, spare: 3}, exportFirst, walkFirst},
		"no exports":        {situation{refusesExports: true}, walkFirst, walkFirst},
		"repeated failures": {situation{narrow: true, spare: walkBurst, attempts: walkTries}, exportFirst, exportFirst},
	} {
		require.Equal(t, c.auto, Auto.opening(c.at), name)
		require.Equal(t, c.sparse, Sparse.opening(c.at), name)
		require.Equal(t, exportFirst, Full.opening(c.at), name)
	}
}

func TestCheaperToWalk(t *testing.T) {
	for name, c := range map[string]struct {
		survey verify.Survey
		want   bool
	}{
		"a few among many":    {verify.Survey{Rounds: 8, Wanted: 10, Others: 100_000}, true},
		"a tenth":             {verify.Survey{Rounds: 6, Wanted: 1000, Others: 9000}, true},
		"most":                {verify.Survey{Rounds: 6, Wanted: 7000, Others: 3000}, false},
		"a small repository":  {verify.Survey{Rounds: 3, Wanted: 5, Others: 40}, false},
		"one request is left": {verify.Survey{Rounds: 1, Wanted: 5}, true},
		"beyond the budget":   {verify.Survey{Rounds: 8, Wanted: 20_000, Others: 1_000_000}, false},
	} {
		require.Equal(t, c.want, cheaperToWalk(c.survey, walkBurst), name)
	}
}

func TestProbeKey(t *testing.T) {
	for pattern, want := range map[string]string{
		"my.app.thing": "my.app.thing/-", "my.app.profile": "my.app.profile/self",
		"my.app.*": "my.app.a/-", "my.*": "my.a.a/-", "-.*": "app.bsky.actor.profile/self",
	} {
		collection, rkey := probeKey(scopeOf([]string{pattern}))
		require.Equal(t, want, collection+"/"+rkey)
	}
}
