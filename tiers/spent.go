package tiers

import "time"

// Spent returns how much of the hourly and of the daily budget is in use: what
// was taken, less what has refilled by now.
func (l *Limiter) Spent(now time.Time) (hour, day float64) {
	spent := func(i int) float64 {
		b := l.budgets[i]
		return max(b.spent-max(now.Sub(l.at).Seconds(), 0)*b.size/periods[i].seconds, 0)
	}
	return min(spent(1), l.budgets[1].size), min(spent(2), l.budgets[2].size)
}
