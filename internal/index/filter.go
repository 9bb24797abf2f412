package index

import (
	"context"
	"fmt"
	"regexp"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/nsid"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	filters   store.Table[storedFilter] = "index_filter"
	filterKey string                    = "filter"

	sweepChunk = 2000
)

// storedFilter is the filter in force, with the configuration that it grew from.
type storedFilter struct {
	Configured api.Filter `json:"configured"`
	Current    api.Filter `json:"current"`
	Shard      string     `json:"shard"`
}

// Filter says which accounts are tracked, and which of their records are kept.
type Filter struct {
	api.Filter
	signals, collections nsid.Set
	excludes             map[syntax.DID]bool
	shard                shard.Shard
}

var prefixSyntax = regexp.MustCompile(`^([a-zA-Z0-9-]+\.)+\*$`)

// NewFilter checks a filter, and puts its lists in order.
func NewFilter(spec api.Filter, share shard.Shard) (*Filter, error) {
	tidy := func(list []string) []string {
		return append([]string{}, slices.Compact(slices.Sorted(slices.Values(list)))...)
	}
	f := &Filter{
		Filter:   api.Filter{Mode: spec.Mode, Signals: tidy(spec.Signals), Collections: tidy(spec.Collections), Excludes: tidy(spec.Excludes)},
		excludes: map[syntax.DID]bool{}, shard: share,
	}
	if f.Mode == "" {
		f.Mode = api.ModeFilter
	}
	if f.Mode != api.ModeFilter && f.Mode != api.ModeFull {
		return nil, api.Invalid("mode: %.40q is neither filter nor full", f.Mode)
	}
	var err error
	if f.signals, err = parsePatterns("signals", f.Signals); err != nil {
		return nil, err
	}
	if f.collections, err = parsePatterns("collections", f.Collections); err != nil {
		return nil, err
	}
	for _, value := range f.Excludes {
		did, err := syntax.ParseDID(value)
		if err != nil {
			return nil, api.Invalid("excludes: %.80q is not a DID", value)
		}
		f.excludes[did] = true
	}
	return f, nil
}

func parsePatterns(name string, patterns []string) (nsid.Set, error) {
	set, err := nsid.ParseSet(patterns)
	if i := slices.IndexFunc(patterns, func(p string) bool { return nsid.IsPrefix(p) && !prefixSyntax.MatchString(p) }); i >= 0 {
		err = fmt.Errorf("%.80q is not the prefix of an NSID", patterns[i])
	}
	if err != nil {
		return set, api.Invalid("%s: %v", name, err)
	}
	return set, nil
}

// admits reports whether the account may be tracked at all.
func (f *Filter) admits(did syntax.DID) bool { return !f.excludes[did] && f.shard.Has(did) }

// Discovers reports whether an account that has these collections is tracked.
func (f *Filter) Discovers(did syntax.DID, collections []string) bool {
	return (f.Mode == api.ModeFull || f.signals.HasAny(collections)) && f.admits(did)
}

// Scope changes whenever a finished crawl may have passed over accounts that are now wanted.
func (f *Filter) Scope() endpoint.ID {
	return endpoint.IDOf(fmt.Sprint(f.Mode, f.Signals, f.Excludes, f.shard))
}

// Filter returns the filter in force.
func (ix *Index) Filter() *Filter { return ix.filter.Load() }

// FilterChanged returns a channel that the next change of filter closes.
func (ix *Index) FilterChanged() <-chan struct{} { return ix.filterChanged.Next() }

// Configure applies the configuration's filter. A field that was changed at run
// time keeps that value until the configuration changes the same field.
func (ix *Index) Configure(configured *Filter) error {
	return ix.changeFilter(configured.shard, func(s *storedFilter) {
		if s.Configured.Mode != configured.Mode {
			s.Current.Mode = configured.Mode
		}
		follow := func(current *[]string, was, is []string) {
			if !slices.Equal(was, is) {
				*current = is
			}
		}
		follow(&s.Current.Signals, s.Configured.Signals, configured.Signals)
		follow(&s.Current.Collections, s.Configured.Collections, configured.Collections)
		follow(&s.Current.Excludes, s.Configured.Excludes, configured.Excludes)
		s.Configured = configured.Filter
	})
}

// EditFilter changes the filter at run time.
func (ix *Index) EditFilter(edit func(*api.Filter)) error {
	return ix.changeFilter(ix.Filter().shard, func(s *storedFilter) { edit(&s.Current) })
}

func (ix *Index) changeFilter(share shard.Shard, edit func(*storedFilter)) error {
	ix.filterMu.Lock()
	defer ix.filterMu.Unlock()
	defer ix.filterChanged.Broadcast()
	previous := ix.Filter()
	err := ix.write(func(t *txn) error {
		stored, _, err := filters.Get(t.Tx, filterKey)
		if err != nil {
			return err
		}
		was := stored.Current
		was.Signals, was.Collections, was.Excludes = slices.Clone(was.Signals), slices.Clone(was.Collections), slices.Clone(was.Excludes)
		edit(&stored)
		if t.filter, err = NewFilter(stored.Current, share); err != nil {
			return err
		}
		// Under the write lock, so that no later transaction applies the old filter.
		ix.filter.Store(t.filter)
		resharded := stored.Shard != share.String()
		stored.Current, stored.Shard = t.filter.Filter, share.String()
		filters.Put(t.Tx, filterKey, stored)
		return t.reactTo(was, resharded)
	})
	if err != nil {
		ix.filter.Store(previous)
	}
	return err
}

// reactTo brings tracked repos in line with a filter that has replaced was.
func (t *txn) reactTo(was api.Filter, resharded bool) error {
	is := t.filter
	lostSignal := slices.ContainsFunc(was.Signals, func(s string) bool { return !slices.Contains(is.Signals, s) })
	s := sweep{
		Resync:  !slices.Equal(was.Collections, is.Collections),
		Recheck: is.Mode == api.ModeFilter && (was.Mode == api.ModeFull || lostSignal),
	}
	if t.Repos > 0 && (s.Resync || s.Recheck || resharded) {
		t.startSweep(s)
	}
	for _, did := range slices.Concat(was.Excludes, is.Excludes) {
		if err := t.edit(syntax.DID(did), func(r *repo) error { t.review(r, sweep{}); return nil }); err != nil {
			return err
		}
	}
	return nil
}

// sweep is a pass over every repo, which goes on after a restart.
type sweep struct {
	Resync  bool   `json:"resync"`
	Recheck bool   `json:"recheck"`
	After   string `json:"after"`
}

func (t *txn) startSweep(s sweep) {
	if t.Sweep != nil {
		s.Resync, s.Recheck = s.Resync || t.Sweep.Resync, s.Recheck || t.Sweep.Recheck
	}
	t.Sweep = &s
}

func (t *txn) review(r *repo, s sweep) {
	switch {
	case !t.filter.admits(r.did):
		r.untrack()
	case !r.tracked:
		if r.pinned {
			r.track(Urgent)
		}
	default:
		if s.Recheck && !r.pinned {
			r.unchecked = true
			r.schedule(min(r.class, Crawled))
		}
		if s.Resync {
			r.resync(Crawled)
		}
	}
}

func (ix *Index) runSweep(ctx context.Context) {
	for ctx.Err() == nil && ix.state().Sweep != nil {
		err := ix.write(func(t *txn) error {
			s := *t.Sweep
			dids := listRepos(t.Tx, syntax.DID(s.After), sweepChunk)
			for _, did := range dids {
				if err := t.edit(did, func(r *repo) error { t.review(r, s); return nil }); err != nil {
					return err
				}
				t.Sweep.After = string(did)
			}
			if len(dids) < sweepChunk {
				t.Sweep = nil
			}
			return nil
		})
		if err != nil {
			ix.deps.Log.Debug("reviewing tracked accounts failed; retrying", zap.Error(err))
			return
		}
	}
}
