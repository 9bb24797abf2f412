package tiers

import "time"

// Limiter paces one host. Each of its three budgets may be spent in a burst,
// and refills evenly over its period, so a host that has run out trickles
// instead of falling silent. The zero value has spent nothing. It is not safe
// for concurrent use.
type Limiter struct {
	budgets [3]budget
	at      time.Time
}

type budget struct{ spent, size float64 }

var periods = [...]struct {
	seconds float64
	field   string
}{{1, "per_second"}, {3600, "per_hour"}, {86400, "per_day"}}

// Take spends one event if every budget allows it. Otherwise it spends nothing,
// and returns how long to wait and which budget is short. The tier may differ
// from call to call.
func (l *Limiter) Take(t Tier, activeAccounts int64, now time.Time) (wait time.Duration, short string) {
	elapsed := max(now.Sub(l.at).Seconds(), 0)
	l.at = now
	sizes := [...]float64{
		t.PerSecond(activeAccounts),
		float64(t.PerHour),
		float64(t.PerDay),
	}
	for i, size := range sizes {
		b, period := &l.budgets[i], periods[i]
		// What a larger tier allowed is not held against a smaller one beyond its size.
		b.spent = min(max(b.spent-elapsed*b.size/period.seconds, 0), size)
		b.size = size
		if over := b.spent + 1 - size; size > 0 && over > 1e-9 {
			if w := time.Duration(over/size*period.seconds*float64(time.Second)) + 1; w > wait {
				wait, short = w, period.field
			}
		}
	}
	if wait == 0 {
		for i := range l.budgets {
			l.budgets[i].spent++
		}
	}
	return wait, short
}
