package compare

import "time"

// edge knows how two streams lay against each other at the start. The one that
// is behind begins with events that the other sent before anybody listened.
type edge struct {
	wait time.Duration
	// firstShared and lastShared are places in each stream, and 0 until an event is shared.
	firstShared, lastShared [2]int64
	// shuffled is set once the streams have had two events in different orders.
	shuffled bool
	// lag is the most that each stream has been behind the other.
	lag [2]time.Duration
}

func (g *edge) noteShared(nth [2]int64, late side, by time.Duration) {
	g.lag[late] = max(g.lag[late], by)
	for s, n := range nth {
		if g.firstShared[s] == 0 || n < g.firstShared[s] {
			g.firstShared[s] = n
		}
		g.shuffled = g.shuffled || n < g.lastShared[s]
		g.lastShared[s] = max(g.lastShared[s], n)
	}
}

// excuses reports whether the stream that lacks e may have sent it before the run.
func (g *edge) excuses(e *event) bool {
	switch {
	case e.followsShared: // an account's events are in order
		return false
	case g.firstShared[e.from] == 0: // streams that share nothing are not just out of step
		return false
	case e.nth < g.firstShared[e.from]:
		return e.at <= g.lag[e.from]+g.wait
	}
	// Relays interleave their hosts differently, so the edge is as wide as the lag.
	return g.shuffled && e.at <= g.lag[e.from]
}
