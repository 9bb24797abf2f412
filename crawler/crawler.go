// Package crawler fills the index: it lists accounts on relays and PDSes, and
// downloads the repositories that the index queues.
//
// It takes internal types, so no program outside this module can call it, and
// what it exports may change in any release.
package crawler

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// storedSources maps a URL to its mode.
const storedSources store.Table[Mode] = "crawler_sources"

// Deps is what the crawler uses of the engine.
type Deps struct {
	DB       *store.DB
	Accounts *account.Table
	Resolver *resolver.Resolver
	Client   *outbound.Client
	Timing   timing.Timing
	Log      *zap.Logger
	// Relaying reports whether consumers are waiting for live events, to which backfill gives way.
	Relaying func() bool
	// TempDir holds large downloads, and is emptied at start.
	TempDir string
}

// Crawler runs the crawler sources and the backfill.
type Crawler struct {
	deps   *Deps
	index  *index.Index
	banned func(host string) bool

	strategy atomic.Int32
	walks    walkCounts

	mu       sync.Mutex
	sources  map[endpoint.Endpoint]*source
	running  api.Ingestion
	backfill *task.Group
	known    *task.Group
}

type walkCounts struct{ done, failed atomic.Int64 }

// Walks returns how many sparse backfills have been proved since the start, and how many failed and gave way to the export.
func (c *Crawler) Walks() (done, failed int64) { return c.walks.done.Load(), c.walks.failed.Load() }

// New loads the stored sources. Nothing runs before Run.
func New(deps *Deps, ix *index.Index, banned func(host string) bool) (*Crawler, error) {
	c := &Crawler{deps: deps, index: ix, banned: banned, sources: map[endpoint.Endpoint]*source{}}
	stored, err := storedSources.All(deps.DB)
	if err != nil {
		return nil, err
	}
	for url, mode := range stored {
		e, err := endpoint.Parse(url)
		if err != nil {
			return nil, fmt.Errorf("reading stored crawler sources: %w", err)
		}
		c.sources[e] = &source{crawler: c, server: e, mode: mode, persisted: true}
	}
	return c, nil
}

// Configure replaces the sources that come from the configuration.
func (c *Crawler) Configure(configured []Lister) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for e, s := range c.sources {
		if !s.persisted && !slices.ContainsFunc(configured, func(want Lister) bool { return want.Endpoint == e }) {
			c.drop(e)
		}
	}
	for _, want := range configured {
		old := c.sources[want.Endpoint]
		if old == nil || old.mode != want.Mode {
			c.replace(want, old != nil && old.persisted)
		}
	}
	c.reconcile()
}

// Run starts or stops crawling and backfilling. With neither, the crawler has no goroutines.
func (c *Crawler) Run(running api.Ingestion) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.running = running
	c.reconcile()
}

func (c *Crawler) drop(e endpoint.Endpoint) {
	if s := c.sources[e]; s != nil {
		s.loop.Stop()
		delete(c.sources, e)
	}
}

func (c *Crawler) replace(want Lister, persisted bool) {
	c.drop(want.Endpoint)
	c.sources[want.Endpoint] = &source{crawler: c, server: want.Endpoint, mode: want.Mode, persisted: persisted}
}

func (c *Crawler) reconcile() {
	var named []string
	for e := range c.sources {
		named = append(named, e.Host)
	}
	c.deps.Client.Trust("crawler", named)
	for _, s := range c.sources {
		c.toggle(&s.loop, c.running.Crawler, s.run)
	}
	crawled := len(c.sources) > 0
	c.toggle(&c.known, false, nil)
	c.toggle(&c.known, c.running.Crawler, func(ctx context.Context) { c.reviewKnown(ctx, crawled) })
	c.toggle(&c.backfill, c.running.Backfill, func(ctx context.Context) { newBackfill(c).run(ctx) })
}

func (c *Crawler) toggle(group **task.Group, on bool, run func(context.Context)) {
	if !on {
		(*group).Stop()
		*group = nil
	} else if *group == nil {
		*group = task.NewGroup(context.Background(), c.deps.Log)
		(*group).Keep(run)
	}
}

// AddSource stores and starts a source, replacing one with the same URL.
func (c *Crawler) AddSource(want Lister) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := storedSources.Save(c.deps.DB, want.Endpoint.HTTP(), want.Mode); err != nil {
		return err
	}
	c.replace(want, true)
	c.reconcile()
	return nil
}

// RemoveSource stops and forgets a source, but keeps its cursors.
func (c *Crawler) RemoveSource(e endpoint.Endpoint) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sources[e] == nil {
		return api.NotFound("%s is not a crawler source", e.HTTP())
	}
	if err := storedSources.Remove(c.deps.DB, e.HTTP()); err != nil {
		return err
	}
	c.drop(e)
	c.reconcile()
	return nil
}

// ResetCursors makes a source start again from the top.
func (c *Crawler) ResetCursors(e endpoint.Endpoint) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.sources[e]; s != nil {
		c.toggle(&s.loop, false, nil)
		defer c.reconcile()
	}
	return storedPasses.Remove(c.deps.DB, e.HTTP())
}

// Sources describes the sources, in order of URL.
func (c *Crawler) Sources() []api.CrawlSource {
	c.mu.Lock()
	defer c.mu.Unlock()
	out := []api.CrawlSource{}
	for _, s := range c.sources {
		out = append(out, s.describe())
	}
	slices.SortFunc(out, func(a, b api.CrawlSource) int { return cmp.Compare(a.URL, b.URL) })
	return out
}
