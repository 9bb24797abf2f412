package firehose

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"
)

var syntaxSeeds = []string{"3jzfcijpj2z2a", "2026-01-02T03:04:05.678Z", "2026-01-02T03:04:05Z", "app.bsky.feed.post/3jzfcijpj2z2a", "a.b.c/self"}

func requireIndigosVerdict(t *testing.T, s string) {
	_, err := syntax.ParseTID(s)
	require.Equal(t, err == nil, CheckRev(syntax.TID(s)) == nil, "rev %q", s)
	_, _, err = syntax.ParseRepoPath(s)
	require.Equal(t, err == nil, CheckPath(s) == nil, "path %q", s)
	at, err := syntax.ParseDatetimeTime(s)
	parsed, _ := time.Parse(time.RFC3339Nano, s)
	require.Equal(t, err == nil && at.UTC().Year() >= 0, checkTime(s, parsed) == nil, "time %q", s)
}

func TestShortcutsAgreeWithIndigo(t *testing.T) {
	const alphabet = "0129ajkzAZT.,:/-+ \xff"
	rng := rand.New(rand.NewPCG(1, 1))
	for range 50_000 {
		s := syntaxSeeds[rng.IntN(len(syntaxSeeds))]
		for range rng.IntN(3) {
			at, c := rng.IntN(len(s)), rng.IntN(len(alphabet))
			s = s[:at] + alphabet[c:c+rng.IntN(2)] + s[at+rng.IntN(2):]
		}
		requireIndigosVerdict(t, s)
	}
}

func FuzzSyntax(f *testing.F) {
	for _, s := range syntaxSeeds {
		f.Add(s)
	}
	f.Fuzz(requireIndigosVerdict)
}
