package engine

import (
	"slices"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/history"
)

// Stats returns the totals of every part.
func (e *Engine) Stats() api.Stats {
	options, log := e.Options(), e.Journal.Log
	s := api.Stats{
		Role: string(options.role()), K256Library: verify.K256Library, UptimeSecs: int64(time.Since(e.started).Seconds()),
		EventStats: e.pipeline.Stats(), StreamStats: e.Streams.Stats(), Rates: e.rates.read(), Sources: e.Ingest.Totals(),
		Log:     api.LogStats{OldestSeq: log.Oldest(), HeadSeq: log.Head().Seq, Bytes: log.Size(), MaxBytes: options.Retention.Bytes},
		DBBytes: e.DB.Size(), Ingestion: e.Ingestion(),
	}
	then := e.recorder.minuteAgo()
	latency, _ := log.Latency.Read()
	s.Latency, s.SourceLag = history.DescribeLatency(latency.Since(then.latency)), sumUp(e.Ingest.Lags()).Describe()
	if _, oldest := log.Window(); s.Log.OldestSeq <= s.Log.HeadSeq {
		s.Log.WindowSecs = max(int64(time.Since(time.UnixMicro(oldest)).Seconds()), 0)
	}
	if err := e.storageErr(); err != nil {
		s.StorageError = err.Error()
	}
	if ix, _ := e.Index(); ix != nil {
		s.Index = ix.Stats()
		s.Index.SparseBackfills, s.Index.SparseFallbacks = e.crawler.Walks()
		s.Index.BackfillPerSec, s.Index.BackfillSecsLeft = backfillPace(&then.index, s.Index, time.Since(then.at))
	}
	if node := e.node.Load(); node != nil {
		s.Cluster = node.Stats()
	}
	return s
}

// isRelaying reports whether events are flowing, and someone but the index is waiting for them.
func (e *Engine) isRelaying() bool {
	const flowing = 20 // events a second
	return e.rates.read().Accepted >= flowing && (e.node.Load() != nil && !e.Options().Sources.IsMirror ||
		slices.ContainsFunc(e.Streams.Consumers(), func(c api.Consumer) bool { return c.Stream != "index" }))
}

// rates keeps the last few samples of the totals.
type rates struct {
	mu      sync.Mutex
	samples []sample
}

type sample struct {
	at                       time.Time
	received, accepted, sent int64
}

func (r *rates) sample(in api.EventStats, out api.StreamStats) {
	const kept = 6
	r.mu.Lock()
	defer r.mu.Unlock()
	r.samples = append(r.samples[max(len(r.samples)-kept+1, 0):], sample{time.Now(), in.Received, in.Accepted, out.Sent})
}

func (r *rates) read() api.Rates {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.samples) < 2 {
		return api.Rates{}
	}
	first, last := r.samples[0], r.samples[len(r.samples)-1]
	per := func(n int64) float64 { return float64(n) / last.at.Sub(first.at).Seconds() }
	return api.Rates{Received: per(last.received - first.received), Accepted: per(last.accepted - first.accepted), Sent: per(last.sent - first.sent)}
}
