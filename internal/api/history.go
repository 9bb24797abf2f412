package api

// Latency is the time from reading an event to its being synced and readable.
// The percentiles are estimated from a histogram, and are 0 without events.
type Latency struct {
	Events  int64   `json:"events"`
	P50Secs float64 `json:"p50_secs"`
	P99Secs float64 `json:"p99_secs"`
}

// SourceLag sums up how far behind the sources that are sending are read.
type SourceLag struct {
	Sending    int64   `json:"sending"`
	MedianSecs float64 `json:"median_secs"`
	MaxSecs    float64 `json:"max_secs"`
	// MaxHost is the one furthest behind.
	MaxHost string `json:"max_host,omitempty"`
}

// History is the answer of /history. Its times are Unix seconds.
type History struct {
	From     int64 `json:"from"`
	Until    int64 `json:"until"`
	StepSecs int64 `json:"step_secs"`
	// Points is in order of time, and leaves out the steps in which the server did not run.
	Points []Point `json:"points"`
}

// Point is one step of the history. Its counts are of what happened in Secs,
// and its levels are the worst that was seen.
type Point struct {
	At int64 `json:"at"`
	// Secs is how long the server ran, by a clock that does not jump.
	Secs float64 `json:"secs"`
	// Starts counts the starts of the server.
	Starts int64 `json:"starts,omitempty"`
	// AfterGap is set if time is missing since the point before.
	AfterGap      bool `json:"after_gap,omitempty"`
	StorageFailed bool `json:"storage_failed,omitempty"`

	Received   int64  `json:"received"`
	Accepted   int64  `json:"accepted"`
	Sent       int64  `json:"sent"`
	Rejected   Counts `json:"rejected,omitempty"`
	SourceGaps int64  `json:"source_gaps"`
	Backfilled int64  `json:"backfilled"`

	Latency   Latency   `json:"latency"`
	SourceLag SourceLag `json:"source_lag"`
	// Connected is the fewest sources, and the other levels are the most.
	Connected    int64 `json:"connected"`
	Consumers    int64 `json:"consumers"`
	HeldAccounts int64 `json:"held_accounts"`
	Queued       int64 `json:"queued"`
	IndexLag     int64 `json:"index_lag"`
}
