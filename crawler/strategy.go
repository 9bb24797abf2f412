package crawler

import (
	"fmt"
	"math"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/nsid"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
)

// Strategy chooses between a repository's export, and a walk of the wanted parts of its tree.
type Strategy int32

const (
	// Auto walks where that is cheaper, or the host refuses exports.
	Auto Strategy = iota
	// Full only ever asks for exports.
	Full
	// Sparse walks whatever it costs, if only some collections are wanted.
	Sparse
)

// ParseStrategy reads the backfill option, for which "" is auto.
func ParseStrategy(name string) (Strategy, error) {
	switch name {
	case "", "auto":
		return Auto, nil
	case "full":
		return Full, nil
	case "sparse":
		return Sparse, nil
	}
	return Auto, fmt.Errorf("%.40q is not auto, full or sparse", name)
}

// SetStrategy applies to the jobs that start from now on.
func (c *Crawler) SetStrategy(s Strategy) { c.strategy.Store(int32(s)) }

// opening is how a job begins.
type opening int

const (
	exportFirst opening = iota
	// walkIfCheaper gives way to the export as soon as that looks cheaper.
	walkIfCheaper
	walkFirst
)

// walkTries is how many failures in a row make a job begin with the export,
// so that a fault of walks alone, such as a cache of old commits, fails no repository.
const walkTries = 3

// situation is what is known before the first request of a job.
type situation struct {
	// narrow means that only some collections are wanted.
	narrow   bool
	attempts int64
	// refusesExports means that asking for one would only get the host paused.
	refusesExports bool
	// spare is how many requests the host may be sent for a walk that is not needed.
	spare float64
}

func (s Strategy) opening(at situation) opening {
	switch {
	case s == Full || at.attempts >= walkTries:
		return exportFirst
	case at.refusesExports || s == Sparse && at.narrow:
		return walkFirst
	case at.narrow && at.spare >= shortWalk:
		return walkIfCheaper
	}
	return exportFirst // which is always the cheapest way to get everything
}

// requestCost is the price of a request, in exported records: about 30 KB.
const requestCost = 100

// requestsLeft estimates the rest of a walk. A tree has a node for every three records.
func requestsLeft(s verify.Survey) float64 {
	return float64(s.Rounds) + math.Floor(s.Wanted*4/3/outbound.MaxBlocksAsked)
}

// cheaperToWalk compares the rest of a walk with an export. Both bring the wanted
// records. Beyond those, the export costs one request and all the other records.
func cheaperToWalk(s verify.Survey, spare float64) bool {
	requests := requestsLeft(s)
	return requests <= spare && (requests-1)*requestCost <= s.Others
}

// scopeOf returns the keys of some collections, or of all if none is named.
func scopeOf(collections []string) (scope verify.Scope) {
	for _, pattern := range collections {
		if nsid.IsPrefix(pattern) {
			scope = append(scope, strings.TrimSuffix(pattern, "*"))
		} else {
			scope = append(scope, pattern+"/")
		}
	}
	return scope
}

// probeKey returns a valid key near the start of a scope. Any key would do: a
// good one only saves requests, since the way to it is a way that the walk needs.
func probeKey(scope verify.Scope) (collection, rkey string) {
	if len(scope) > 0 {
		for _, collection := range []string{strings.TrimSuffix(scope[0], "/"), scope[0] + "a", scope[0] + "a.a"} {
			if _, err := syntax.ParseNSID(collection); err != nil {
				continue
			}
			if strings.HasSuffix(collection, ".profile") {
				return collection, "self"
			}
			return collection, "-"
		}
	}
	return "app.bsky.actor.profile", "self"
}
