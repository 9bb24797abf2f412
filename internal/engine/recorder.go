package engine

import (
	"cmp"
	"context"
	"math"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/history"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/histogram"
)

const (
	historyFile = "history"
	// recentReadings is how many cover the minute over which /stats gives latency and backfill.
	recentReadings = int(time.Minute/history.Step) + 1
)

// recorder turns readings of the totals into history.
type recorder struct {
	history          *history.History
	pdsLag, relayLag histogram.Histogram
	failing          bool

	mu sync.Mutex
	// recent is never empty, and ends with the last reading.
	recent []reading
}

// reading is the totals at one time.
type reading struct {
	at      time.Time
	atStart bool
	in      api.EventStats
	out     api.StreamStats
	sources api.SourceTotals
	index   api.IndexStats
	latency histogram.Counts
}

// History returns the span before until.
func (e *Engine) History(now, until time.Time, span time.Duration) api.History {
	return e.recorder.history.Read(now, until, span)
}

// LagHistograms count the lag of each source that is sending, once in each step of the history.
func (e *Engine) LagHistograms() (pds, relay *histogram.Histogram) {
	return &e.recorder.pdsLag, &e.recorder.relayLag
}

func (e *Engine) startRecording() {
	var err error
	if e.recorder.history, err = history.Open(filepath.Join(e.dir, historyFile)); err != nil {
		e.Log.Warn("the dashboard's history could not be read", zap.Error(err))
	}
	// The totals were 0 at the start, but a queue outlasts it.
	e.recorder.recent = []reading{{at: e.started, atStart: true, index: api.IndexStats{Queued: e.indexTotals().Queued}}}
	e.group.Keep(func(ctx context.Context) {
		for running := true; running; {
			running = task.Sleep(ctx, history.Step-time.Duration(time.Now().UnixNano())%history.Step)
			e.record()
		}
	})
}

func (e *Engine) indexTotals() api.IndexStats {
	if ix, _ := e.Index(); ix != nil {
		return *ix.Stats()
	}
	return api.IndexStats{}
}

func (e *Engine) record() {
	r, lags := &e.recorder, e.Ingest.Lags()
	now := reading{at: time.Now(), in: e.pipeline.Stats(), out: e.Streams.Stats(), sources: e.Ingest.Counters(), index: e.indexTotals()}
	now.latency, _ = e.Journal.Log.Latency.Read()
	for _, l := range lags {
		if l.IsPDS {
			r.pdsLag.Observe(l.Behind)
		} else {
			r.relayLag.Observe(l.Behind)
		}
	}
	sample := between(r.note(now), now)
	sample.Lag, sample.StorageFailed = sumUp(lags), e.storageErr() != nil
	err := r.history.Add(now.at, sample)
	if err != nil && !r.failing {
		e.Log.Warn("the dashboard's history is kept in memory until it can be written", zap.Error(err))
	}
	r.failing = err != nil
}

// note keeps a reading, and returns the one before.
func (r *recorder) note(now reading) (last reading) {
	r.mu.Lock()
	defer r.mu.Unlock()
	last = r.recent[len(r.recent)-1]
	r.recent = append(r.recent[max(len(r.recent)-recentReadings+1, 0):], now)
	return last
}

// minuteAgo returns the reading of about a minute ago, or that of the start.
func (r *recorder) minuteAgo() reading {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.recent[0]
}

func between(last, now reading) history.Sample {
	s := history.Sample{
		Length: now.at.Sub(last.at), Received: now.in.Received - last.in.Received, Accepted: now.in.Accepted - last.in.Accepted,
		Sent: now.out.Sent - last.out.Sent, SourceGaps: now.sources.Gaps - last.sources.Gaps, Rejected: api.Counts{},
		Backfilled: max(now.index.Backfilled-last.index.Backfilled, 0), // a reload may have removed the index
		Latency:    now.latency.Since(last.latency),
		Connected:  now.sources.Connected, Consumers: now.out.Consumers, HeldAccounts: now.in.HeldAccounts,
		Queued: now.index.Queued, IndexLag: now.index.Lag,
	}
	if last.atStart {
		s.Starts = 1
	}
	for reason, n := range now.in.Rejected {
		if n -= last.in.Rejected[reason]; n > 0 {
			s.Rejected[reason] = n
		}
	}
	return s
}

// sumUp sorts lags.
func sumUp(lags []ingest.Lag) history.Lag {
	if len(lags) == 0 {
		return history.Lag{}
	}
	slices.SortFunc(lags, func(a, b ingest.Lag) int { return cmp.Compare(a.Behind, b.Behind) })
	last := lags[len(lags)-1]
	return history.Lag{Sending: int64(len(lags)), Median: lags[(len(lags)-1)/2].Behind, Max: last.Behind, MaxHost: last.Host}
}

// backfillPace returns the repositories fetched a second, and the seconds that the
// queue will take, or nil if it does not move. Accounts also leave the queue without
// being fetched, and a crawler adds to it, so the faster of fetching and shrinking counts.
func backfillPace(then, now *api.IndexStats, elapsed time.Duration) (perSec float64, secsLeft *int64) {
	fetched := max(now.Backfilled-then.Backfilled, 0)
	secs := max(elapsed.Seconds(), 1)
	switch done := max(fetched, then.Queued-now.Queued); {
	case now.Queued == 0:
		secsLeft = new(int64)
	case done > 0:
		secsLeft = new(int64(math.Ceil(float64(now.Queued) * secs / float64(done))))
	}
	return float64(fetched) / secs, secsLeft
}
