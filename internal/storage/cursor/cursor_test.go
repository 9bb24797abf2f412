package cursor

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSafeNeverPassesUnfinishedWork(t *testing.T) {
	var tracker Tracker
	tracker.Reset(At(9))
	slow, quick := tracker.Begin(At(10)), tracker.Begin(At(11))
	tracker.Pass(At(15))
	later := tracker.Begin(At(20))

	tracker.Finish(quick)
	require.Equal(t, At(9), tracker.Safe())
	require.Equal(t, At(20), tracker.Last())
	tracker.Finish(slow)
	tracker.Finish(slow)
	require.Equal(t, At(15), tracker.Safe())

	tracker.Reset(At(0))
	tracker.Begin(At(1))
	tracker.Finish(later)
	require.Equal(t, At(0), tracker.Safe(), "work from the old sequence moves nothing")
}
