// Package stream serves the WebSocket streams. Each consumer pulls from the log
// at its own position and has no queue, so one that stalls delays nobody.
package stream

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream/channel"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

const (
	maxPerClient = 1024
	maxConsumers = 16384

	// One address may send a burst of options updates, and then one every so
	// often. A further one waits its turn.
	updateBurst, updateEvery           = 3000, time.Second / 300
	largeUpdateBurst, largeUpdateEvery = 32, time.Second
)

// Deps is what the server uses of the engine.
type Deps struct {
	Events   *eventlog.Log
	Accounts *account.Table
	Timing   timing.Timing
	Log      *zap.Logger
}

// Server owns the consumers, which therefore outlive a reload.
type Server struct {
	// Channels holds the progress of Tap's consumers.
	Channels channel.Set

	deps *Deps
	log  *eventlog.Log

	ctx    context.Context
	cancel context.CancelFunc
	// largeMessages bounds the memory that options updates take.
	largeMessages         task.Slots
	updates, largeUpdates *perkey.Limiter[string]
	// diskReads bounds the cores that replays take, however narrow their filters.
	diskReads task.Slots
	// complaints keeps consumers from flooding the server's log.
	complaints rate.Sometimes

	mu        sync.Mutex
	consumers map[int64]*consumer
	perClient map[string]int
	lastID    int64
	active    sync.WaitGroup

	sent, sentBytes, tooSlow, skipped atomic.Int64
}

// NewServer returns a server with no consumers.
func NewServer(deps *Deps) *Server {
	s := &Server{
		deps: deps, log: deps.Events, largeMessages: make(task.Slots, 4), diskReads: make(task.Slots, max(runtime.GOMAXPROCS(0)/2, 2)),
		updates: perkey.NewLimiter[string](updateEvery, updateBurst), largeUpdates: perkey.NewLimiter[string](largeUpdateEvery, largeUpdateBurst),
		complaints: rate.Sometimes{Interval: time.Minute},
		consumers:  map[int64]*consumer{}, perClient: map[string]int{},
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// Close tells every consumer that the server is going away, and waits for them.
func (s *Server) Close() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.active.Wait()
	s.Channels.Close()
}

func (s *Server) enter(c *consumer) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.ctx.Err() != nil || len(s.consumers) >= maxConsumers:
		return api.Errorf(http.StatusServiceUnavailable, "ServiceUnavailable", "the server takes no more consumers at present")
	case s.perClient[c.info.Address] >= maxPerClient:
		return api.Errorf(http.StatusTooManyRequests, "RateLimitExceeded", "one address may have %d connections", maxPerClient)
	}
	s.lastID++
	c.info.ID = s.lastID
	s.consumers[c.info.ID] = c
	s.perClient[c.info.Address]++
	s.active.Add(1)
	return nil
}

func (s *Server) leave(c *consumer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.consumers, c.info.ID)
	if s.perClient[c.info.Address]--; s.perClient[c.info.Address] == 0 {
		delete(s.perClient, c.info.Address)
	}
	s.active.Done()
}

// Consumers lists who is subscribed, oldest first.
func (s *Server) Consumers() []api.Consumer {
	s.mu.Lock()
	consumers := slices.Collect(maps.Values(s.consumers))
	s.mu.Unlock()
	out := make([]api.Consumer, len(consumers))
	for i, c := range consumers {
		out[i] = c.info
		out[i].Cursor, out[i].Sent = c.position.Load(), c.sent.Load()
		out[i].Lag = max(c.head()-out[i].Cursor, 0)
	}
	slices.SortFunc(out, func(a, b api.Consumer) int { return cmp.Compare(a.ID, b.ID) })
	return out
}

// Stats returns the totals.
func (s *Server) Stats() api.StreamStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return api.StreamStats{
		Consumers: int64(len(s.consumers)), Sent: s.sent.Load(), SentBytes: s.sentBytes.Load(),
		TooSlow: s.tooSlow.Load(), SkippedRecords: s.skipped.Load(),
	}
}
