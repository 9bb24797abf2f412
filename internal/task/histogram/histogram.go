// Package histogram counts lengths of time in fixed buckets, with no lock and no allocation.
package histogram

import (
	"slices"
	"sync/atomic"
	"time"
)

const ms = time.Millisecond

// Bounds holds each bucket's longest time. They are closest where a healthy
// relay's latency lies. The dashboard's history stores counts by their position here.
var Bounds = [...]time.Duration{
	2 * ms, 5 * ms, 10 * ms, 15 * ms, 20 * ms, 30 * ms, 50 * ms, 75 * ms, 100 * ms, 150 * ms, 250 * ms, 500 * ms,
	time.Second, 2500 * ms, 5 * time.Second, 10 * time.Second, 30 * time.Second,
	time.Minute, 2 * time.Minute, 5 * time.Minute, 15 * time.Minute, time.Hour, 6 * time.Hour, 24 * time.Hour,
}

// Histogram is safe for concurrent use. The zero value is empty.
type Histogram struct {
	buckets [len(Bounds) + 1]atomic.Int64
	sumUS   atomic.Int64
}

// Observe counts one time. It adds at most twice the last bound to the sum,
// which one host that dates its events in the year 1 would otherwise overflow.
func (h *Histogram) Observe(d time.Duration) {
	d = min(max(d, 0), 2*Bounds[len(Bounds)-1])
	i, _ := slices.BinarySearch(Bounds[:], d)
	h.buckets[i].Add(1)
	h.sumUS.Add(d.Microseconds())
}

// Read returns all that has been counted, and its sum in seconds.
func (h *Histogram) Read() (c Counts, sum float64) {
	for i := range c {
		c[i] = h.buckets[i].Load()
	}
	return c, float64(h.sumUS.Load()) / 1e6
}

// Counts has a count for each bound, and one for what is beyond them.
type Counts [len(Bounds) + 1]int64

// Plus returns the counts of both.
func (c Counts) Plus(other Counts) Counts {
	for i := range c {
		c[i] += other[i]
	}
	return c
}

// Since returns what has been counted after an earlier reading.
func (c Counts) Since(earlier Counts) Counts {
	for i := range c {
		c[i] -= earlier[i]
	}
	return c
}

// Total returns how many times were counted.
func (c Counts) Total() (n int64) {
	for _, count := range c {
		n += count
	}
	return n
}

// Quantile estimates the time within which the share q lies, as Prometheus does:
// as if each bucket were evenly filled. It is 0 if nothing was counted.
func (c Counts) Quantile(q float64) time.Duration {
	rank, low := q*float64(c.Total()), time.Duration(0)
	if rank == 0 {
		return 0
	}
	for i, high := range Bounds {
		n := float64(c[i])
		if rank <= n {
			return low + time.Duration(float64(high-low)*rank/n)
		}
		rank, low = rank-n, high
	}
	return low
}
