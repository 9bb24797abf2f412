package crawler

import (
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

const (
	// The reference PDS allows an address 3,000 requests in five minutes, and counts
	// exports apart. Walks take 1,700 at most, which leaves room for status checks.
	walkRate  = 5
	walkBurst = 200
	// habitSpan is how many retry pauses pass before what a host has refused is tried again.
	habitSpan = 600
	// maxHabits is well above the number of hosts that are at work together.
	maxHabits = 4096
)

// habits holds what walks have shown of each host.
type habits struct {
	retry time.Duration

	mu    sync.Mutex
	hosts *simplelru.LRU[endpoint.ID, *habit]
}

// habit is how one host takes walks.
type habit struct {
	retry  time.Duration
	budget *rate.Limiter

	mu sync.Mutex
	// Until these times it is walked only where it must be, or is not asked for exports.
	noWalks, noExports time.Time
}

func newHabits(retry time.Duration) *habits {
	hosts, _ := simplelru.NewLRU[endpoint.ID, *habit](maxHabits, nil) // the size is positive
	return &habits{retry: retry, hosts: hosts}
}

func (hs *habits) of(host endpoint.ID) *habit {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h, ok := hs.hosts.Get(host)
	if !ok {
		h = &habit{retry: hs.retry, budget: rate.NewLimiter(rate.Every(hs.retry/walkRate), walkBurst)}
		hs.hosts.Add(host, h)
	}
	return h
}

// spare is how many requests a walk that is not needed may make. Such a walk
// never waits for its budget, so a crawl is no slower than with exports alone.
func (h *habit) spare() float64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Now().Before(h.noWalks) {
		return 0
	}
	return h.budget.Tokens()
}

func (h *habit) refusesExports() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return time.Now().Before(h.noExports)
}

// refusedLastExport reports whether another bare 429 can be taken for a refusal at once.
func (h *habit) refusedLastExport() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !h.noExports.IsZero()
}

func (h *habit) exported() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.noExports = time.Time{}
}

// refusedWalk notes that the host limits walks, or lacks their routes.
func (h *habit) refusedWalk() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.noWalks, h.noExports = time.Now().Add(habitSpan*h.retry), time.Time{}
}

// onlyWalks notes that the host has served a walk just after a 429 for the
// export, which was therefore a refusal and no limit.
func (h *habit) onlyWalks() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.noExports = time.Now().Add(habitSpan * h.retry)
}
