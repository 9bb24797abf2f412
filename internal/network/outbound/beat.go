package outbound

import "time"

const (
	// beatPeriod is how often firehoses are read while frames keep coming.
	beatPeriod = 35 * time.Millisecond
	// After a quiet spell, this many wakes in a row do not wait for the beat.
	freeWakes = 8
)

// nextLook returns when the sockets may be looked at again, after a look that
// was due then and found input now. A time that has passed is credit, which a
// quiet spell earns, so a relay with few events passes each at once.
func nextLook(due, now time.Time) time.Time {
	credit := min(max(now.Sub(due), 0), freeWakes*beatPeriod)
	return now.Add(beatPeriod - credit)
}
