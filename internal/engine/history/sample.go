package history

import (
	"maps"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/histogram"
)

// Sample is what happened in a stretch of time. api.Point explains its fields.
type Sample struct {
	Length        time.Duration
	Starts        int64
	StorageFailed bool

	Received, Accepted, Sent, SourceGaps, Backfilled int64
	// Rejected must not change once the sample is added.
	Rejected api.Counts
	Latency  histogram.Counts

	Connected, Consumers, HeldAccounts, Queued, IndexLag int64
	Lag                                                  Lag
}

// Lag is that of the sources which are sending.
type Lag struct {
	Sending     int64
	Median, Max time.Duration
	MaxHost     string
}

// Describe returns the lag as the admin API shows it.
func (l Lag) Describe() api.SourceLag {
	return api.SourceLag{Sending: l.Sending, MedianSecs: seconds(l.Median), MaxSecs: seconds(l.Max), MaxHost: l.MaxHost}
}

// DescribeLatency returns the percentiles that the admin API shows.
func DescribeLatency(c histogram.Counts) api.Latency {
	return api.Latency{Events: c.Total(), P50Secs: seconds(c.Quantile(0.5)), P99Secs: seconds(c.Quantile(0.99))}
}

func seconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1e6 }

// merge adds up the counts and keeps the worse levels, so that a short fault still shows in a long step.
func merge(a, b Sample) Sample {
	rejected := api.Counts{}
	maps.Copy(rejected, a.Rejected)
	for reason, n := range b.Rejected {
		rejected[reason] += n
	}
	lag := a.Lag
	if b.Lag.Max > lag.Max || lag.Sending == 0 {
		lag = b.Lag
	}
	lag.Sending, lag.Median = max(a.Lag.Sending, b.Lag.Sending), max(a.Lag.Median, b.Lag.Median)
	return Sample{
		Length: a.Length + b.Length, Starts: a.Starts + b.Starts, StorageFailed: a.StorageFailed || b.StorageFailed,
		Received: a.Received + b.Received, Accepted: a.Accepted + b.Accepted, Sent: a.Sent + b.Sent,
		SourceGaps: a.SourceGaps + b.SourceGaps, Backfilled: a.Backfilled + b.Backfilled,
		Rejected: rejected, Latency: a.Latency.Plus(b.Latency),
		Connected: min(a.Connected, b.Connected), Consumers: max(a.Consumers, b.Consumers), HeldAccounts: max(a.HeldAccounts, b.HeldAccounts),
		Queued: max(a.Queued, b.Queued), IndexLag: max(a.IndexLag, b.IndexLag), Lag: lag,
	}
}

// row is the sample of one step.
type row struct {
	// at is when the step begins, in Unix seconds.
	at int64
	Sample
}

func (r *row) describe() api.Point {
	return api.Point{
		At: r.at, Secs: seconds(r.Length), Starts: r.Starts, StorageFailed: r.StorageFailed,
		Received: r.Received, Accepted: r.Accepted, Sent: r.Sent, Rejected: r.Rejected, SourceGaps: r.SourceGaps, Backfilled: r.Backfilled,
		Latency: DescribeLatency(r.Latency), SourceLag: r.Lag.Describe(),
		Connected: r.Connected, Consumers: r.Consumers, HeldAccounts: r.HeldAccounts, Queued: r.Queued, IndexLag: r.IndexLag,
	}
}

// numbers lists a row's integers in their stored order.
func (r *row) numbers() []*int64 {
	all := []*int64{
		&r.at, (*int64)(&r.Length), &r.Starts, &r.Received, &r.Accepted, &r.Sent, &r.SourceGaps, &r.Backfilled,
		&r.Connected, &r.Consumers, &r.HeldAccounts, &r.Queued, &r.IndexLag, &r.Lag.Sending, (*int64)(&r.Lag.Median), (*int64)(&r.Lag.Max),
	}
	for i := range r.Latency {
		all = append(all, &r.Latency[i])
	}
	return all
}

func (r *row) encode() (w codec.Writer) {
	for _, n := range r.numbers() {
		w = w.Int(*n)
	}
	w = w.Flags(r.StorageFailed).Text(r.Lag.MaxHost).Int(int64(len(r.Rejected)))
	for reason, n := range r.Rejected {
		w = w.Text(reason).Int(n)
	}
	return w
}

func decodeRow(raw []byte) (*row, error) {
	r, in := &row{Sample: Sample{Rejected: api.Counts{}}}, codec.NewReader(raw)
	for _, n := range r.numbers() {
		*n = in.Int()
	}
	in.Flags(&r.StorageFailed)
	r.Lag.MaxHost = in.Text()
	for n := in.Uint(); n > 0 && in.Err() == nil; n-- {
		reason := in.Text()
		r.Rejected[reason] = in.Int()
	}
	return r, in.Err()
}
