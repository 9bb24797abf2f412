package index

import (
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
)

func tree(name string) car.CID { return car.Sum([]byte(name)) }

func TestWhichExportClosesAGap(t *testing.T) {
	// The index had rev 3, missed 4, and applied 5 and 6.
	broken := chain{rev: "3", head: "3", data: tree("c")}
	broken.follow("5", tree("d"), tree("e"))
	broken.follow("6", tree("e"), tree("f"))
	jumped := chain{rev: "3", head: "3", data: tree("c")}
	jumped.jump("5", tree("e"))

	for name, c := range map[string]struct {
		chain
		export syntax.TID
		tree   string
		whole  syntax.TID
		open   bool
	}{
		"from before the gap":              {broken, "3", "c", "3", true},
		"of the missed commit":             {broken, "4", "d", "6", false},
		"of a commit after it":             {broken, "5", "e", "6", false},
		"of an older, equal tree":          {broken, "2", "d", "3", true},
		"from just before an unproved one": {jumped, "4", "d", "4", true},
		"of the unproved one":              {jumped, "5", "e", "5", false},
	} {
		c.fill(c.export, tree(c.tree))
		require.Equal(t, c.whole, c.rev, name)
		require.Equal(t, c.open, c.gap.open(), name)
	}
}

func TestBackoffDoublesUntilALongPause(t *testing.T) {
	b, now := backoff{time.Second, 10 * time.Second}, time.UnixMilli(1e12)
	var p pace
	for _, want := range []time.Duration{0, 1, 2, 4, 8, 10, 10} {
		require.Equal(t, want*time.Second, b.wait(p, now))
		now = now.Add(want * time.Second)
		p = b.done(p, now)
	}
	now = now.Add(2 * time.Minute)
	require.Zero(t, b.wait(p, now))
	require.Equal(t, time.Second, b.wait(b.done(p, now), now))
}

func TestScrubPeriod(t *testing.T) {
	for size, days := range map[int64]time.Duration{0: 1, 19e9: 1, 20e9: 2, 200e9: 11, 3e12: 28} {
		require.Equal(t, days, scrubPeriod(1, size), size)
	}
}

func TestEmptyTree(t *testing.T) {
	require.Equal(t, "bafyreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm", emptyTree.String())
}
