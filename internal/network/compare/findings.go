package compare

import (
	"maps"
	"slices"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
)

const (
	// Findings about further accounts count only in the totals.
	maxAccounts = 50_000
	maxExamples = 10
)

// fault is a way in which a stream differs.
type fault string

const (
	lacks    fault = "lacks"
	repeats  fault = "repeats"
	reorders fault = "reorders"
)

// Faults counts one stream's differences.
type Faults struct {
	Lacks int64 `json:"lacks"`
	// LacksCommits is the part of Lacks that is commits.
	LacksCommits int64 `json:"lacks_commits"`
	Repeats      int64 `json:"repeats"`
	// Reorders counts commits that came after a later one of their account.
	Reorders int64 `json:"reorders"`
}

func (f *Faults) add(more Faults) {
	f.Lacks += more.Lacks
	f.LacksCommits += more.LacksCommits
	f.Repeats += more.Repeats
	f.Reorders += more.Reorders
}

func (f Faults) sum() int64 { return f.Lacks + f.Repeats + f.Reorders }

// Example is one event that a stream lacks, repeats or reorders.
type Example struct {
	Fault string     `json:"fault"`
	DID   syntax.DID `json:"did"`
	Type  string     `json:"type"`
	// Detail is a rev or a status.
	Detail string `json:"detail,omitempty"`
}

type findings struct {
	total    [2]Faults
	byDID    map[syntax.DID][2]Faults
	examples [2][]Example
}

func (f *findings) note(s side, what fault, k key) {
	var one Faults
	switch what {
	case lacks:
		if one.Lacks = 1; k.kind == firehose.Commit {
			one.LacksCommits = 1
		}
	case repeats:
		one.Repeats = 1
	case reorders:
		one.Reorders = 1
	}
	f.total[s].add(one)
	if total := f.total[s]; total.Lacks*one.Lacks+total.Repeats*one.Repeats+total.Reorders*one.Reorders <= maxExamples {
		f.examples[s] = append(f.examples[s], Example{string(what), k.did, k.kind.String(), k.detail})
	}
	if f.byDID == nil {
		f.byDID = map[syntax.DID][2]Faults{}
	}
	if counts, known := f.byDID[k.did]; known || len(f.byDID) < maxAccounts {
		counts[s].add(one)
		f.byDID[k.did] = counts
	}
}

// delays counts how much later the first stream was, in milliseconds of three digits.
type delays map[int64]int64

func (d delays) note(delay time.Duration) {
	ms, unit := delay.Round(time.Millisecond).Milliseconds(), int64(1)
	for max(ms, -ms) >= 1000*unit {
		unit *= 10
	}
	d[ms/unit*unit]++
}

// Delay is how many milliseconds later than the second stream the first had
// an event. It is negative where the first was ahead.
type Delay struct {
	P1  int64 `json:"p1"`
	P50 int64 `json:"p50"`
	P99 int64 `json:"p99"`
}

func (d delays) summary() Delay {
	var total int64
	for _, n := range d {
		total += n
	}
	sorted := slices.Sorted(maps.Keys(d))
	at := func(percent int64) int64 {
		rank := (total - 1) * percent / 100
		for _, ms := range sorted {
			if rank -= d[ms]; rank < 0 {
				return ms
			}
		}
		return 0
	}
	return Delay{at(1), at(50), at(99)}
}
