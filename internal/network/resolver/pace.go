package resolver

import (
	"cmp"
	"context"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// unlimitedStart is where a directory without a limit starts from, once it answers 429.
const unlimitedStart = 300

// nextRate returns a directory's rate after one period. It drops fast and rises
// slowly, so that it settles just below a limit that the directory does not publish.
func nextRate(current, most float64, refused bool) float64 {
	if refused {
		return max(current*0.85, most/30)
	}
	return min(current+most/100, most)
}

// pace is the rate of look-ups at one directory.
type pace struct {
	limiter *rate.Limiter
	period  time.Duration
	// most is the configured rate, or zero.
	most float64

	mu                 sync.Mutex
	current            float64
	changed, refusedAt time.Time
}

func newPace(perSecond int, period time.Duration) *pace {
	p := &pace{limiter: rate.NewLimiter(rate.Inf, 1), period: period, most: float64(perSecond)}
	p.set(p.ceiling())
	return p
}

func (p *pace) ceiling() float64 { return cmp.Or(p.most, unlimitedStart) }

func (p *pace) set(perSecond float64) {
	p.current, p.changed = perSecond, time.Now()
	limit := rate.Limit(perSecond)
	if p.most == 0 && perSecond == unlimitedStart {
		limit = rate.Inf
	}
	p.limiter.SetLimit(limit)
	p.limiter.SetBurst(int(perSecond/25) + 1) // makes up for timers that fire late
}

func (p *pace) wait(ctx context.Context) error { return p.limiter.Wait(ctx) }

// note takes in an answer. The refusals of one period count as one.
func (p *pace) note(refused bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	last := p.changed
	if refused {
		last = p.refusedAt
	}
	if time.Since(last) < p.period {
		return
	}
	if p.set(nextRate(p.current, p.ceiling(), refused)); refused {
		p.refusedAt = p.changed
	}
}
