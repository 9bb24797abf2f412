package ingest

import "time"

const (
	meterWindow = 5 * time.Second
	// A notice for one host is repeated at most this often.
	noticeEvery = 10 * time.Minute
)

// meter measures a source's rate and lag.
type meter struct {
	windowStart time.Time
	count       int
	rate        float64
	// readAt is when the last event was read, and dated when it says it happened.
	readAt, dated time.Time
}

func (m *meter) note(now, dated time.Time) {
	m.turn(now)
	m.count++
	m.readAt, m.dated = now, dated
}

func (m *meter) turn(now time.Time) {
	if elapsed := now.Sub(m.windowStart); elapsed >= meterWindow {
		m.rate, m.count, m.windowStart = float64(m.count)/elapsed.Seconds(), 0, now
	}
}

// read returns events per second and seconds of lag. A source that has gone
// quiet has no lag, unless it is being made to wait.
func (m *meter) read(now time.Time, waiting bool) (rate, lag float64) {
	m.turn(now)
	switch {
	case m.dated.IsZero():
	case waiting:
		lag = now.Sub(m.dated).Seconds()
	case now.Sub(m.readAt) < meterWindow:
		lag = m.readAt.Sub(m.dated).Seconds()
	}
	return m.rate, max(lag, 0)
}

// edge notices when a condition begins to hold.
type edge struct {
	held bool
	last time.Time
}

func (e *edge) rises(holds bool) bool {
	rises := holds && !e.held && time.Since(e.last) > noticeEvery
	if e.held = holds; rises {
		e.last = time.Now()
	}
	return rises
}
