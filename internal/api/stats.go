package api

// Stats is the answer of /stats. Counters start with the process.
type Stats struct {
	Role        string `json:"role"`
	K256Library string `json:"k256_library"`
	UptimeSecs  int64  `json:"uptime_secs"`
	// StorageError is empty while all is well.
	StorageError string `json:"storage_error,omitempty"`

	EventStats
	StreamStats
	Rates     Rates         `json:"rates"`
	Sources   SourceTotals  `json:"sources"`
	Log       LogStats      `json:"log"`
	DBBytes   int64         `json:"db_bytes"`
	Ingestion Ingestion     `json:"ingestion"`
	Index     *IndexStats   `json:"index"`
	Cluster   *ClusterStats `json:"cluster"`

	// Latency covers about the last minute.
	Latency   Latency   `json:"latency"`
	SourceLag SourceLag `json:"source_lag"`
}

// Counts is a counter for each of a fixed set of names.
type Counts map[string]int64

// EventStats counts what came in.
type EventStats struct {
	Received    int64  `json:"received"`
	Accepted    int64  `json:"accepted"`
	Rejected    Counts `json:"rejected"`
	Unproved    Counts `json:"unproved"`
	ChainBreaks int64  `json:"chain_breaks"`
	// HeldAccounts wait for a look-up.
	HeldAccounts int64 `json:"held_accounts"`
	Accounts     int64 `json:"accounts"`
}

// StreamStats counts what went out.
type StreamStats struct {
	Consumers      int64 `json:"consumers"`
	Sent           int64 `json:"sent"`
	SentBytes      int64 `json:"sent_bytes"`
	TooSlow        int64 `json:"consumers_too_slow"`
	SkippedRecords int64 `json:"skipped_records"`
}

// Rates are per second, over the last few seconds.
type Rates struct {
	Received float64 `json:"received"`
	Accepted float64 `json:"accepted"`
	Sent     float64 `json:"sent"`
}

// SourceTotals sums up the firehose sources.
type SourceTotals struct {
	Total           int64  `json:"total"`
	Connected       int64  `json:"connected"`
	ByStatus        Counts `json:"by_status"`
	SequenceChanges int64  `json:"sequence_changes"`
	Gaps            int64  `json:"gaps"`
}

// LogStats describes the replay window.
type LogStats struct {
	OldestSeq int64 `json:"oldest_seq"`
	HeadSeq   int64 `json:"head_seq"`
	Bytes     int64 `json:"bytes"`
	MaxBytes  int64 `json:"max_bytes"`
	// WindowSecs is the age of the oldest event, or 0 if there is none.
	WindowSecs int64 `json:"window_secs"`
}

// IndexStats describes the index and its backfill.
type IndexStats struct {
	Repos   int64 `json:"repos"`
	Records int64 `json:"records"`
	Queued  int64 `json:"queued"`
	HeadID  int64 `json:"head_id"`
	// Lag is how many log entries the index has yet to read.
	Lag            int64 `json:"lag"`
	Backfilled     int64 `json:"backfilled"`
	Failures       int64 `json:"failures"`
	SkippedRecords int64 `json:"skipped_records"`
	// SparseBackfills counts those that needed no export, and SparseFallbacks those that failed and asked for one.
	SparseBackfills int64 `json:"sparse_backfills"`
	SparseFallbacks int64 `json:"sparse_fallbacks"`
	// Bytes is the size of the index's store, and WrittenBytes what has been written to it.
	Bytes        int64 `json:"bytes"`
	WrittenBytes int64 `json:"written_bytes"`
	// Migrating is set while a version 1 index is being copied, and Records counts those done.
	Migrating bool `json:"migrating"`
	// BackfillPerSec is the repositories fetched a second, over about the last minute.
	BackfillPerSec float64 `json:"backfill_per_sec"`
	// BackfillSecsLeft is how long the queue will take at its pace, or nil if it does not move.
	BackfillSecsLeft *int64 `json:"backfill_secs_left"`
	// Backlinks is absent unless they are kept.
	Backlinks *LinkStats `json:"backlinks,omitempty"`
}

// ClusterStats describes the link to a cluster.
type ClusterStats struct {
	Connected bool `json:"connected"`
	// Lag is how many events are yet to be published, or to be mirrored.
	Lag        int64  `json:"lag"`
	Published  int64  `json:"published"`
	Duplicates int64  `json:"duplicates"`
	Late       int64  `json:"late"`
	Gaps       int64  `json:"gaps"`
	Error      string `json:"error,omitempty"`
	// Nodes lists the live nodes by name. It needs the control option.
	Nodes []ClusterNode `json:"nodes,omitempty"`
	// Uncovered lists the shards, as "I/N", that have no live node.
	Uncovered []string `json:"uncovered,omitempty"`
}

// ClusterNode is a live node, as it last described itself.
type ClusterNode struct {
	Name string `json:"name"`
	// Role is "relay" for an ingest node, and "mirror" for an edge.
	Role string `json:"role"`
	// Shard is "I/N", and empty for an edge.
	Shard string `json:"shard"`
	// Lag is how many events it has yet to publish, or to mirror.
	Lag int64 `json:"lag"`
	// Self marks the node that is answering.
	Self bool `json:"self"`
}
