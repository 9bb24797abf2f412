// Package timing gathers the waits that tests need to shorten.
package timing

import "time"

// Timing holds those waits. docs/operations.md states the defaults.
type Timing struct {
	// Ping is the interval between pings, upstream and downstream.
	Ping time.Duration
	// Silence ends an upstream connection that sends no frame, ping or pong. A
	// host that has never answered a ping gets eight times as long.
	Silence time.Duration
	// Retry is the first pause after a failure. Later ones are multiples of it.
	Retry time.Duration
	// Hold is how long one unresolvable account's events wait.
	Hold time.Duration
	// Refresh spaces the look-ups of one account, after a burst.
	Refresh time.Duration
	// Request bounds one small HTTP request.
	Request time.Duration
	// Checkpoint is the interval between checkpoints.
	Checkpoint time.Duration
	// Tick is the interval of housekeeping.
	Tick time.Duration
	// Stall ends a consumer that takes no data, or a download that gives none.
	Stall time.Duration
	// CatchUp is how long a mirror waits for a cursor ahead of it.
	CatchUp time.Duration
	// Repeat is the interval of seeding, crawling and auditing.
	Repeat time.Duration
}

// Default returns the waits used in production.
func Default() Timing {
	return Timing{
		Ping:       30 * time.Second,
		Silence:    75 * time.Second,
		Retry:      time.Second,
		Hold:       2 * time.Minute,
		Refresh:    2 * time.Second,
		Request:    10 * time.Second,
		Checkpoint: 10 * time.Second,
		Tick:       time.Second,
		Stall:      time.Minute,
		CatchUp:    5 * time.Second,
		Repeat:     24 * time.Hour,
	}
}
