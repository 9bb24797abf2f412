package index

import (
	"fmt"
	"regexp"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/nsid"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	filters   store.Table[storedFilter] = "index_filter"
	filterKey string                    = "filter"

	// reflectedFilter is the filter that the store has been brought in line with.
	reflectedFilter meta[filterSpec] = "filter"
)

// storedFilter is the filter in force, with the configuration that it grew from.
type storedFilter struct {
	Configured api.Filter `json:"configured"`
	filterSpec
}

type filterSpec struct {
	Current api.Filter `json:"current"`
	Shard   string     `json:"shard"`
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
func (ix *Index) Scope() endpoint.ID {
	f := ix.Filter()
	scope := fmt.Sprint(f.Mode, f.Signals, f.Excludes, f.shard)
	if loss := ix.Loss(); loss != 0 {
		scope += fmt.Sprint(" ", loss)
	}
	return endpoint.IDOf(scope)
}

// Loss is 0 until the index misses part of the log or is rebuilt, and changes each time.
func (ix *Index) Loss() int64 { return ix.state().Loss }

// Filter returns the filter in force.
func (ix *Index) Filter() *Filter { return ix.filter.Load() }

// ScopeChanged returns a channel that the next change of the filter or the scope closes.
func (ix *Index) ScopeChanged() <-chan struct{} { return ix.scopeChanged.Next() }

// Configure applies the configuration's filter. A field that was changed at run
// time keeps that value until the configuration changes the same field.
func (ix *Index) Configure(configured *Filter) error {
	if ix.store == nil {
		if err := ix.open(); err != nil {
			return err
		}
	}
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
	var next *Filter
	err := ix.deps.DB.Update(func(tx *store.Tx) error {
		stored, _, err := filters.Get(tx, filterKey)
		if err != nil {
			return err
		}
		edit(&stored)
		if next, err = NewFilter(stored.Current, share); err == nil {
			stored.filterSpec = next.spec()
			filters.Put(tx, filterKey, stored)
		}
		return err
	})
	if err != nil {
		return err
	}
	ix.filter.Store(next)
	ix.scopeChanged.Broadcast()
	if ix.isReady() {
		_ = ix.reflectFilter() // the change stands, and this is tried again with each tick
	}
	return nil
}

func (f *Filter) spec() filterSpec { return filterSpec{f.Filter, f.shard.String()} }

// reflectFilter brings tracked repos in line with the filter in force.
func (ix *Index) reflectFilter() error {
	filter := ix.Filter()
	if filter == ix.reflected.Load() {
		return nil
	}
	err := ix.write(func(t *txn) error {
		was, err := reflectedFilter.get(t.Tx)
		if err == nil {
			err = t.reactTo(was.Current, was.Shard != t.filter.shard.String())
		}
		if err != nil {
			return err
		}
		return reflectedFilter.put(t.Tx, was, t.filter.spec())
	})
	if err == nil {
		ix.reflected.Store(filter)
	}
	return err
}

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
		if err := t.edit(syntax.DID(did), func(r *repo) error { return t.review(r, sweep{}) }); err != nil {
			return err
		}
	}
	return nil
}
