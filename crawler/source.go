package crawler

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/nsid"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// maxPages bounds one pass, at 200 million accounts.
const maxPages = 200_000

// storedPasses maps a source's URL to its passes.
const storedPasses store.Table[passes] = "crawler_cursors"

// passes maps a collection, or "" for listRepos, to its progress.
type passes map[string]pass

type pass struct {
	// Scope and Loss are the index's when the pass began.
	Scope  endpoint.ID `json:"scope"`
	Loss   int64       `json:"loss,omitempty"`
	Cursor string      `json:"cursor,omitempty"`
	Listed int64       `json:"listed"`
	// FinishedMS is 0 while the pass is under way.
	FinishedMS int64 `json:"finished_ms,omitempty"`
	Count      int64 `json:"count"`
}

var errFilterChanged = errors.New("the filter changed")

// source is one server that lists accounts.
type source struct {
	crawler   *Crawler
	server    endpoint.Endpoint
	mode      Mode
	persisted bool
	loop      *task.Group

	mu          sync.Mutex
	state       string
	lastFailure *api.Failure
}

// plan returns the source's mode under a filter, what to list, and what it cannot do.
func (s *source) plan(filter *index.Filter) (mode Mode, listings []string, note string) {
	if mode = s.mode; mode == "" {
		if mode = ByCollection; filter.Mode == api.ModeFull {
			mode = ListRepos
		}
	}
	if len(filter.Signals) == 0 && (mode == ByCollection || filter.Mode == api.ModeFilter) {
		return mode, nil, "the index has no signals, so there is nothing to crawl"
	}
	if mode == ListRepos {
		return mode, []string{""}, ""
	}
	var wildcards []string
	for _, signal := range filter.Signals {
		if nsid.IsPrefix(signal) {
			wildcards = append(wildcards, signal)
		} else {
			listings = append(listings, signal)
		}
	}
	if len(wildcards) > 0 {
		note = "listReposByCollection cannot query the wildcard " + strings.Join(wildcards, ", ") + "; name the collections, or use list_repos"
	}
	return mode, listings, note
}

func (s *source) run(ctx context.Context) {
	deps, ix := s.crawler.deps, s.crawler.index
	for failures, said := 0, ""; ctx.Err() == nil; {
		changed, scope, filter := ix.ScopeChanged(), ix.Scope(), ix.Filter()
		_, listings, note := s.plan(filter)
		if note != "" && note != said {
			deps.Log.Warn("a crawler source is limited", zap.String("url", s.server.HTTP()), zap.String("cause", note))
		}
		said = note

		var failure error
		pause := deps.Timing.Repeat
		for _, collection := range listings {
			next, err := s.crawl(ctx, collection, scope)
			pause, failure = min(pause, next), errors.Join(failure, err)
		}
		switch {
		case ctx.Err() != nil || errors.Is(failure, errFilterChanged):
			continue
		case failure != nil:
			if failures++; failures == 1 {
				deps.Log.Warn("crawling failed; retrying", zap.String("url", s.server.HTTP()), zap.Error(failure))
			}
			s.report("failing", api.NewFailure("crawl", failure.Error()))
			pause = max(task.Backoff(failures, deps.Timing.Retry, 600*deps.Timing.Retry), outbound.StatusOf(failure).RetryAfter)
		case len(listings) == 0:
			s.report("idle", nil)
		default:
			failures = 0
			s.report("done", nil)
		}
		task.SleepOr(ctx, pause, changed)
	}
}

// crawl runs or resumes one pass if it is due, and returns when the next one is.
func (s *source) crawl(ctx context.Context, collection string, scope endpoint.ID) (time.Duration, error) {
	deps, ix := s.crawler.deps, s.crawler.index
	all, err := storedPasses.Load(deps.DB, s.server.HTTP())
	if err != nil {
		return 0, err
	}
	if all == nil {
		all = passes{}
	}
	p := all[collection]
	if wait := deps.Timing.Repeat - time.Since(time.UnixMilli(p.FinishedMS)); p.Scope == scope && wait > 0 {
		return wait, nil
	}
	if p.Scope != scope || p.FinishedMS != 0 {
		p = pass{Scope: scope, Count: p.Count}
	}
	listing := outbound.Listing{
		Server: s.server, Method: "com.atproto.sync.listRepos", Params: url.Values{"limit": {"1000"}}, Cursor: p.Cursor, MaxPages: maxPages,
	}
	if collection != "" {
		listing.Method = "com.atproto.sync.listReposByCollection"
		listing.Params.Set("collection", collection)
	}
	s.report("crawling", nil)
	return deps.Timing.Repeat, outbound.List(ctx, deps.Client, listing, func(page api.RepoPage, next string) error {
		if err := s.crawler.awaitRoom(ctx, func() { s.report("waiting", nil) }); err != nil {
			return err
		}
		s.report("crawling", nil)
		if ix.Scope() != scope {
			return errFilterChanged
		}
		if p.Cursor, p.Listed = next, p.Listed+int64(len(page.Repos)); next == "" {
			p.FinishedMS, p.Count = time.Now().UnixMilli(), p.Count+1
		}
		all[collection] = p
		if err := ix.Offer(page.Repos, collection != ""); err != nil {
			return err
		}
		return storedPasses.Save(deps.DB, s.server.HTTP(), all)
	})
}

// awaitRoom waits while the backfill queue is long.
func (c *Crawler) awaitRoom(ctx context.Context, waiting func()) error {
	for c.index.Backlogged() {
		if waiting(); !task.Sleep(ctx, c.deps.Timing.Tick) {
			break
		}
	}
	return ctx.Err()
}

func (s *source) report(state string, failure *api.Failure) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state = state; failure != nil {
		s.lastFailure = failure
	}
}

func (s *source) describe() api.CrawlSource {
	mode, listings, note := s.plan(s.crawler.index.Filter())
	d := api.CrawlSource{URL: s.server.HTTP(), Mode: string(mode), Persisted: s.persisted, Note: note}
	all, _ := storedPasses.Load(s.crawler.deps.DB, d.URL) // the crawl reports a failure
	for i, collection := range listings {
		p := all[collection]
		if d.Listed += p.Listed; i == 0 || p.Count < d.Passes {
			d.Passes = p.Count
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if d.State, d.LastFailure = cmp.Or(s.state, "crawling"), s.lastFailure; s.loop == nil {
		d.State = "paused"
	}
	return d
}
