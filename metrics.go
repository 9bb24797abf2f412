package hydrant

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/histogram"
)

// collector reads the engine's totals at each scrape. They live in the engine,
// so they survive the new registry that each reload brings.
type collector struct{ app *App }

// Describe sends nothing, since the set of metrics depends on the role.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	if !c.app.hasStarted() {
		return
	}
	s, m := c.app.engine.Stats(), metrics(out)
	m.counter("events_received_total", "Frames read from sources.", s.Received)
	m.counter("events_accepted_total", "Events added to the log.", s.Accepted)
	m.each(prometheus.CounterValue, "events_rejected_total", "Frames dropped.", "reason", s.Rejected)
	m.each(prometheus.CounterValue, "commits_unproved_total", "Commits forwarded without a complete proof.", "cause", s.Unproved)
	m.counter("chain_breaks_total", "Commits that did not follow the stored state.", s.ChainBreaks)
	m.gauge("accounts", "Active accounts.", s.Accounts)
	m.gauge("held_accounts", "Accounts whose events wait for a look-up.", s.HeldAccounts)
	m.histogram("event_latency_seconds", "Time from reading an event to its being synced and readable.", &c.app.engine.Journal.Log.Latency, nil)

	m.each(prometheus.GaugeValue, "sources", "Firehose sources.", "status", s.Sources.ByStatus)
	m.gauge("sources_connected", "Firehose sources with an open connection.", s.Sources.Connected)
	m.counter("sequence_changes_total", "Sources found to have a new sequence.", s.Sources.SequenceChanges)
	m.counter("gaps_total", "Places at which a source's events may be missing.", s.Sources.Gaps)
	const lagHelp = "How far behind each source that is sending is read, sampled every 5 s."
	pdsLag, relayLag := c.app.engine.LagHistograms()
	m.histogram("source_lag_seconds", lagHelp, pdsLag, prometheus.Labels{"kind": "pds"})
	m.histogram("source_lag_seconds", lagHelp, relayLag, prometheus.Labels{"kind": "relay"})

	m.gauge("consumers", "Open streams.", s.Consumers)
	m.counter("events_sent_total", "Messages sent to consumers.", s.Sent)
	m.counter("sent_bytes_total", "Bytes sent to consumers.", s.SentBytes)
	m.counter("consumers_too_slow_total", "Consumers cut off for stalling or falling behind.", s.TooSlow)
	m.counter("jetstream_skipped_records_total", "Records that could not become JSON.", s.SkippedRecords)

	m.gauge("log_head_seq", "The newest seq.", s.Log.HeadSeq)
	m.gauge("log_oldest_seq", "The oldest seq that can be replayed.", s.Log.OldestSeq)
	m.gauge("log_window_seconds", "Age of the oldest event that can be replayed.", s.Log.WindowSecs)
	m.gauge("log_bytes", "Size of the event log.", s.Log.Bytes)
	m.gauge("db_bytes", "Size of the database.", s.DBBytes)
	m.flag("storage_ok", "1 unless writing to disk fails.", s.StorageError == "")

	if ix := s.Index; ix != nil {
		m.gauge("index_repos", "Tracked accounts.", ix.Repos)
		m.gauge("index_records", "Stored records.", ix.Records)
		m.gauge("index_queued", "Accounts that wait for backfill.", ix.Queued)
		if left := ix.BackfillSecsLeft; left != nil {
			m.gauge("index_backfill_left_seconds", "Time that the queue will take; absent while it does not move.", *left)
		}
		m.gauge("index_lag", "Log entries that the index has yet to read.", ix.Lag)
		m.gauge("index_bytes", "Size of the index's store.", ix.Bytes)
		m.flag("index_migrating", "1 while a version 1 index is being migrated.", ix.Migrating)
		m.counter("index_written_bytes_total", "Bytes written to the index's store, compactions included.", ix.WrittenBytes)
		m.counter("index_backfilled_total", "Repositories fetched and applied.", ix.Backfilled)
		m.counter("index_failures_total", "Backfill attempts that failed.", ix.Failures)
		m.counter("index_skipped_records_total", "Records that could not be kept.", ix.SkippedRecords)
		m.counter("index_sparse_backfills_total", "Backfills that needed no export.", ix.SparseBackfills)
		m.counter("index_sparse_fallbacks_total", "Sparse backfills that failed and asked for an export.", ix.SparseFallbacks)
		if links := ix.Backlinks; links != nil {
			m.gauge("index_links", "Stored backlinks.", links.Links)
			m.flag("index_links_building", "1 while older records are given their backlinks.", links.Building)
		}
	}
	if link := s.Cluster; link != nil {
		m.flag("cluster_ok", "1 while the cluster link works.", link.Connected && link.Error == "")
		m.gauge("cluster_lag", "Events yet to be published or mirrored.", link.Lag)
		m.counter("cluster_published_total", "Events that the cluster acknowledged.", link.Published)
		m.counter("cluster_late_total", "Events published after the duplicate window.", link.Late)
		m.counter("cluster_gaps_total", "Places at which events were gone before they were passed on.", link.Gaps)
		if link.Nodes != nil {
			m.gauge("cluster_nodes", "Live nodes.", int64(len(link.Nodes)))
			m.gauge("cluster_uncovered_shards", "Shards that have no live node.", int64(len(link.Uncovered)))
		}
	}
}

type metrics chan<- prometheus.Metric

func describe(name, help string, labels prometheus.Labels) *prometheus.Desc {
	return prometheus.NewDesc("caddy_hydrant_"+name, help, nil, labels)
}

func (m metrics) histogram(name, help string, h *histogram.Histogram, labels prometheus.Labels) {
	counts, sum := h.Read()
	buckets, within := map[float64]uint64{}, uint64(0)
	for i, bound := range histogram.Bounds {
		within += uint64(counts[i])
		buckets[bound.Seconds()] = within
	}
	m <- prometheus.MustNewConstHistogram(describe(name, help, labels), uint64(counts.Total()), sum, buckets)
}

func (m metrics) send(kind prometheus.ValueType, name, help string, value int64, labels prometheus.Labels) {
	m <- prometheus.MustNewConstMetric(describe(name, help, labels), kind, float64(value))
}

func (m metrics) counter(name, help string, n int64) {
	m.send(prometheus.CounterValue, name, help, n, nil)
}
func (m metrics) gauge(name, help string, n int64) { m.send(prometheus.GaugeValue, name, help, n, nil) }

func (m metrics) flag(name, help string, set bool) {
	if set {
		m.gauge(name, help, 1)
	} else {
		m.gauge(name, help, 0)
	}
}

func (m metrics) each(kind prometheus.ValueType, name, help, label string, counts api.Counts) {
	for value, n := range counts {
		m.send(kind, name, help, n, prometheus.Labels{label: value})
	}
}
