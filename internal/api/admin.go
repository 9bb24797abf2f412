package api

// Source is a firehose source.
type Source struct {
	URL       string `json:"url"`
	Host      string `json:"host"`
	IsPDS     bool   `json:"is_pds"`
	Persisted bool   `json:"persisted"`
	// Running is true unless the source is paused, banned or disconnected by the operator.
	Running             bool        `json:"running"`
	Connected           bool        `json:"connected"`
	Failing             bool        `json:"failing"`
	Throttled           bool        `json:"throttled"`
	Status              HostStatus  `json:"status"`
	Reason              string      `json:"reason,omitempty"`
	ConsecutiveFailures int         `json:"consecutive_failures"`
	RetryInSecs         *int64      `json:"retry_in_secs"`
	LastFailure         *Failure    `json:"last_failure"`
	Cursor              *int64      `json:"cursor"`
	Tier                string      `json:"tier,omitempty"`
	Stats               SourceStats `json:"stats"`
}

// SourceStats counts from when the source was added or the process started.
type SourceStats struct {
	Received   int64 `json:"received"`
	Accepted   int64 `json:"accepted"`
	Duplicates int64 `json:"duplicates"`
	Rejected   int64 `json:"rejected"`
	// Missed estimates the accepted events that a relay has not delivered.
	Missed            int64   `json:"missed"`
	EventsPerSec      float64 `json:"events_per_sec"`
	LagSecs           float64 `json:"lag_secs"`
	Accounts          int64   `json:"accounts"`
	ThrottledAccounts int64   `json:"throttled_accounts"`
	AccountLimit      *int64  `json:"account_limit"`
	// AccountLimitBy is set for a direct PDS.
	AccountLimitBy  LimitOrigin `json:"account_limit_by,omitempty"`
	SequenceChanges int64       `json:"sequence_changes"`
	Gaps            int64       `json:"gaps"`
	LastGap         *Failure    `json:"last_gap"`
	LastRejection   *Failure    `json:"last_rejection"`
}

// LimitOrigin says where a host's account limit comes from.
type LimitOrigin string

// The origins of a limit.
const (
	LimitByTier     LimitOrigin = "tier"
	LimitBySeed     LimitOrigin = "seed"
	LimitByOperator LimitOrigin = "operator"
)

// HostLimit is what the operator has set for one host.
type HostLimit struct {
	Host string `json:"host"`
	// AccountLimit, unless nil, stands over the host's tier and the seeds.
	AccountLimit *int64 `json:"account_limit"`
	// Quiet withholds the notice that the host is near its limit.
	Quiet bool `json:"quiet"`
}

// Assignment gives a host a tier.
type Assignment struct {
	Host string `json:"host"`
	Tier string `json:"tier"`
}

// CrawlSource is a crawler source with its progress.
type CrawlSource struct {
	URL       string `json:"url"`
	Mode      string `json:"mode"`
	Persisted bool   `json:"persisted"`
	// State is crawling, waiting, paused, failing, done or idle.
	State       string   `json:"state"`
	Note        string   `json:"note,omitempty"`
	Listed      int64    `json:"listed"`
	Passes      int64    `json:"passes"`
	LastFailure *Failure `json:"last_failure"`
}

// Ingestion says which kinds of work are running.
type Ingestion struct {
	Firehose bool `json:"firehose"`
	Crawler  bool `json:"crawler"`
	Backfill bool `json:"backfill"`
}

// FilterMode says which accounts an index tracks.
type FilterMode string

// The modes.
const (
	ModeFilter FilterMode = "filter"
	ModeFull   FilterMode = "full"
)

// Filter is an index's filter.
type Filter struct {
	Mode        FilterMode `json:"mode"`
	Signals     []string   `json:"signals"`
	Collections []string   `json:"collections"`
	Excludes    []string   `json:"excludes"`
}

// Repo is all that is known of an account.
type Repo struct {
	DID           string     `json:"did"`
	Status        string     `json:"status"`
	Tracked       bool       `json:"tracked"`
	Rev           string     `json:"rev,omitempty"`
	Data          string     `json:"data,omitempty"`
	Handle        string     `json:"handle,omitempty"`
	PDS           string     `json:"pds,omitempty"`
	SigningKey    string     `json:"signing_key,omitempty"`
	LastRejection *Rejection `json:"last_rejection"`
	// Gaps holds the newest of the GapCount places where commits are missing.
	Gaps     []Gap `json:"gaps,omitempty"`
	GapCount int64 `json:"gap_count,omitempty"`
	// RevWentBack is the last rev that was refused for being newer than Rev, but lower.
	RevWentBack string `json:"rev_went_back,omitempty"`
	// WithheldBy lists the relay sources that have taken the account down.
	WithheldBy []Hold `json:"withheld_by,omitempty"`
	// PDSStatus is set if the PDS too withholds an account that is taken down.
	PDSStatus string `json:"pds_status,omitempty"`
	// Held says why the account's events are waiting, if they are.
	Held  string     `json:"held,omitempty"`
	Index *RepoIndex `json:"index,omitempty"`
}

// Gap lies between two revs that passed.
type Gap struct {
	After  string `json:"after"`
	Before string `json:"before"`
}

// Hold is a relay source's takedown or suspension.
type Hold struct {
	Source string `json:"source"`
	Status string `json:"status"`
}

// Rejection is an event that was dropped, or a repository that was refused.
type Rejection struct {
	At     int64  `json:"at"`
	Reason string `json:"reason"`
	Detail string `json:"detail"`
	Source string `json:"source,omitempty"`
}

// RepoIndex is an account's state in the index.
type RepoIndex struct {
	// State is synced, partial, queued, fetching, failed, inactive or untracked.
	State    string `json:"state"`
	Rev      string `json:"rev,omitempty"`
	Records  int64  `json:"records"`
	Attempts int64  `json:"attempts"`
}

// Consumer is a subscriber to one of the streams. A channel or a webhook is one
// too, with no ID and no connection.
type Consumer struct {
	ID          int64  `json:"id"`
	Stream      string `json:"stream"`
	Address     string `json:"address"`
	UserAgent   string `json:"user_agent"`
	ConnectedAt int64  `json:"connected_at"`
	Cursor      int64  `json:"cursor"`
	Lag         int64  `json:"lag"`
	Sent        int64  `json:"sent"`
	// Channel is set for a channel and its sockets.
	Channel string `json:"channel,omitempty"`
	// WaitingAccounts counts those with an event that was read but is not acknowledged.
	WaitingAccounts int64 `json:"waiting_accounts,omitempty"`
	// ConsecutiveFailures counts a webhook's requests since the last that succeeded.
	ConsecutiveFailures int      `json:"consecutive_failures,omitempty"`
	LastFailure         *Failure `json:"last_failure,omitempty"`
}

// Notice is a rare change that an operator may want to act on.
type Notice struct {
	Name   string
	Host   string
	Detail string
}

// The names of notices, which are also those of the Caddy events.
const (
	NoticeHostNearLimit    = "hydrant_host_near_limit"
	NoticeHostThrottled    = "hydrant_host_throttled"
	NoticeHostOffline      = "hydrant_host_offline"
	NoticeSequenceChanged  = "hydrant_sequence_changed"
	NoticeStorageFailed    = "hydrant_storage_failed"
	NoticeStorageRecovered = "hydrant_storage_recovered"
)
