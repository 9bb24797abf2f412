// Package channel delivers the index's stream as Tap does: at least once, until
// it is acknowledged, and in order for each account.
//
// A channel has no queue. It has a position in the stream, and a lane for each
// account with unfinished events before it. A lane holds only headings, and only
// so many; the rest are found in the stream again when their turn comes. An
// event's content is read when it is sent, so nothing stale or deleted is resent.
package channel

import (
	"context"
	"maps"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/handles"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// webhookKey is no channel's name.
const webhookKey = "(webhook)"

// Deps is what the channels use of the engine.
type Deps struct {
	DB       *store.DB
	Index    *index.Index
	Accounts *account.Table
	// Handles returns nil while handles are not checked.
	Handles func() *handles.Resolver
	Timing  timing.Timing
	Log     *zap.Logger
}

// Set is an engine's channels. The zero value needs Configure before Get.
type Set struct {
	mu       sync.Mutex
	deps     *Deps
	group    *task.Group
	channels map[string]*Channel
	names    []string
	poster   *poster
	warned   bool
}

// Configure names the channels that are listed even while nobody reads them, retires
// those that it no longer names, and starts, changes or stops the webhook.
// The first call's deps stay.
func (s *Set) Configure(deps *Deps, names []string, hook *Webhook) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.deps == nil {
		s.deps, s.group, s.channels = deps, task.NewGroup(context.Background(), deps.Log), map[string]*Channel{}
	}
	for _, name := range slices.Concat(s.names, names) {
		s.get(name).setRetired(!slices.Contains(names, name))
	}
	s.names = names
	unverified := (len(names) > 0 || hook != nil) && s.deps.Handles() == nil
	if unverified && !s.warned {
		s.deps.Log.Warn("resolve_handles is off, so Tap's identity events give every handle as handle.invalid")
	}
	s.warned = unverified

	if s.poster != nil && (hook == nil || *hook != s.poster.hook) {
		s.poster.stop()
		s.poster = nil
	}
	if s.poster == nil && hook != nil {
		s.poster = startPoster(s.get(webhookKey), *hook)
	}
}

// Get returns a channel. One that is new starts at the beginning of the stream.
func (s *Set) Get(name string) *Channel {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.get(name)
}

func (s *Set) get(name string) *Channel {
	if s.channels[name] == nil {
		s.channels[name] = start(s.deps, s.group, name)
	}
	return s.channels[name]
}

// Describe lists the configured channels and the webhook.
func (s *Set) Describe() (out []api.Consumer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.channels)) {
		if slices.Contains(s.names, name) {
			out = append(out, s.channels[name].Describe())
		}
	}
	if s.poster != nil {
		out = append(out, s.poster.describe())
	}
	return out
}

// Close stops the webhook and saves all progress. Every other taker must have left.
func (s *Set) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.poster != nil {
		s.poster.stop()
	}
	s.group.Stop()
	for _, c := range s.channels {
		if err := c.save(); err != nil {
			s.deps.Log.Error("a channel's progress was not saved, so it will repeat events", zap.String("channel", c.name), zap.Error(err))
		}
	}
}
