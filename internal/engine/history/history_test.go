package history

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

var epoch = time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)

// server adds samples of 100 events a second, by a clock that a test may move.
type server struct {
	*History
	t   *testing.T
	now time.Time
}

func start(t *testing.T) *server {
	s := &server{History: &History{path: filepath.Join(t.TempDir(), "history")}, t: t, now: epoch}
	s.crash()
	return s
}

// crash forgets all that is not in the file.
func (s *server) crash() {
	var err error
	s.History, err = Open(s.path)
	require.NoError(s.t, err)
}

func (s *server) add(sample Sample) {
	s.now = s.now.Add(sample.Length)
	require.NoError(s.t, s.Add(s.now, sample))
}

func (s *server) run(d time.Duration) {
	for range d / Step {
		s.add(Sample{Length: Step, Accepted: 500, Connected: 9})
	}
}

// last also requires that every rate is true.
func (s *server) last(span time.Duration) (h api.History, gaps []time.Duration) {
	h = s.Read(s.now, s.now, span)
	for _, p := range h.Points {
		require.InDelta(s.t, 100, float64(p.Accepted)/p.Secs, 0.001)
		if p.AfterGap {
			gaps = append(gaps, time.Unix(p.At, 0).Sub(epoch))
		}
	}
	return h, gaps
}

func TestAnHourInDetailAndAWeekCoarselyInBoundedSpace(t *testing.T) {
	s := start(t)
	for range 9 * 24 * 12 {
		s.add(Sample{Length: 5 * time.Minute, Accepted: 30_000})
	}
	s.run(2 * time.Hour)
	s.crash()
	for span, want := range map[time.Duration]struct{ step, points int64 }{
		time.Minute: {5, 12}, time.Hour: {5, 720}, 2 * time.Hour: {300, 24}, 24 * time.Hour: {300, 288}, Span: {900, 672},
	} {
		h, gaps := s.last(span)
		require.Equal(t, want.step, h.StepSecs, span)
		require.Len(t, h.Points, int(want.points), span)
		require.Empty(t, gaps, span)
	}
	require.Len(t, s.Read(s.now, s.now.Add(-48*time.Hour-time.Second), time.Hour-time.Second).Points, 12)
	require.Empty(t, s.Read(s.now, s.now.Add(-Span-time.Hour), time.Hour).Points)
	info, err := os.Stat(s.path)
	require.NoError(t, err)
	require.EqualValues(t, len(s.slots)*slotSize, info.Size())
}

func TestDowntimeIsAGap(t *testing.T) {
	s := start(t)
	s.run(10 * time.Minute)
	s.crash()
	s.now = s.now.Add(20 * time.Minute)
	s.add(Sample{Length: Step, Accepted: 500, Starts: 1})
	s.run(time.Minute)
	for _, span := range []time.Duration{time.Hour, 24 * time.Hour, Span} {
		_, gaps := s.last(span)
		require.Equal(t, []time.Duration{30 * time.Minute}, gaps, span)
	}
}

func TestIsAfterGap(t *testing.T) {
	for name, c := range map[string]struct {
		point api.Point
		step  int64
		want  bool
	}{
		"the next step":           {api.Point{At: 5}, 5, false},
		"a late sample":           {api.Point{At: 15}, 5, false},
		"a frozen process":        {api.Point{At: 60}, 5, true},
		"an empty coarse step":    {api.Point{At: 600}, 300, true},
		"a restart within a step": {api.Point{At: 300, Starts: 1}, 300, true},
	} {
		require.Equal(t, c.want, isAfterGap(0, c.point, c.step), name)
	}
}

func TestAClockThatJumpsCostsOnlyWhatIsWrittenMeanwhile(t *testing.T) {
	for _, jump := range []time.Duration{-100 * 365 * 24 * time.Hour, -Span, -10 * time.Minute, 10 * time.Minute, Span, 70 * 365 * 24 * time.Hour} {
		s := start(t)
		s.run(2 * time.Hour)
		s.now = s.now.Add(jump)
		s.run(time.Minute)
		s.last(time.Hour)
		s.now = s.now.Add(-jump)
		s.run(time.Minute)
		s.crash()
		hour, _ := s.last(time.Hour)
		require.GreaterOrEqual(t, len(hour.Points), 720-2*12, jump)
		day, _ := s.last(24 * time.Hour)
		require.GreaterOrEqual(t, len(day.Points), 24, jump)
		require.LessOrEqual(t, day.Points[len(day.Points)-1].At, s.now.Unix(), jump)
	}
}

func TestAShortFaultShowsInALongStep(t *testing.T) {
	s := start(t)
	s.run(time.Minute)
	fault := Sample{
		Length: Step, Accepted: 500, StorageFailed: true, Rejected: api.Counts{"late": 3}, Connected: 2, HeldAccounts: 70,
		Lag: Lag{Sending: 2, Median: time.Second, Max: time.Minute, MaxHost: "slow.example"},
	}
	fault.Latency[0] = 4
	s.add(fault)
	s.add(fault)
	s.run(time.Minute)
	s.crash()
	week, _ := s.last(Span)
	require.Equal(t, []api.Point{{
		At: epoch.Unix(), Secs: 130, StorageFailed: true, Accepted: 13_000, Rejected: api.Counts{"late": 6}, Connected: 2, HeldAccounts: 70,
		Latency:   api.Latency{Events: 8, P50Secs: 0.001, P99Secs: 0.00198},
		SourceLag: api.SourceLag{Sending: 2, MedianSecs: 1, MaxSecs: 60, MaxHost: "slow.example"},
	}}, week.Points)
}

func TestTheLargestRowFitsItsSlot(t *testing.T) {
	const many = 1<<28 - 1 // nearly a million a second, for a coarse step
	s, r := start(t), row{Sample: Sample{Rejected: api.Counts{}}}
	for _, n := range r.numbers() {
		*n = many
	}
	for reason := range reject.Count {
		r.Rejected[reason.String()] = many
	}
	r.Length, r.Lag = Step, Lag{Sending: many, Median: 1 << 62, Max: 1 << 62, MaxHost: strings.Repeat("x", 253) + ":65535"}
	s.add(r.Sample)
	s.crash()
	require.Equal(t, r.Sample, s.slots[fine.slotOf(epoch.Unix())].Sample)
}

func TestDamageCostsOnlyItsSlots(t *testing.T) {
	s := start(t)
	s.run(time.Minute)
	content, err := os.ReadFile(s.path)
	require.NoError(t, err)
	content[fine.slotOf(epoch.Unix())*slotSize+9] ^= 1
	require.NoError(t, os.WriteFile(s.path, content[:len(content)-1], 0o600))
	s.crash()
	hour, _ := s.last(time.Hour)
	require.Len(t, hour.Points, 11)
}

func TestWhatCouldNotBeWrittenIsSavedLater(t *testing.T) {
	s := start(t)
	require.NoError(t, os.Mkdir(s.path, 0o700))
	s.now = s.now.Add(Step)
	require.Error(t, s.Add(s.now, Sample{Length: Step, Accepted: 500}))
	hour, _ := s.last(time.Hour)
	require.Len(t, hour.Points, 1)

	require.NoError(t, os.Remove(s.path))
	s.run(Step)
	s.crash()
	hour, _ = s.last(time.Hour)
	require.Len(t, hour.Points, 2)
}
