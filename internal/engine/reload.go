package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/pipeline"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	roles store.Table[role] = "role"
	// pauses stores what is paused, so that nothing stored means all running.
	pauses     store.Table[api.Ingestion] = "paused"
	settingKey string                     = "value"
)

func invert(i api.Ingestion) api.Ingestion {
	return api.Ingestion{Firehose: !i.Firehose, Crawler: !i.Crawler, Backfill: !i.Backfill}
}

// Attach adds a configuration, which takes effect only when every older one is
// detached. Caddy starts the new configuration before it knows whether a reload
// succeeds, and then stops the old or the new one, so a failed reload changes nothing.
func (e *Engine) Attach(options *Options) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return errors.New("the engine is shutting down")
	}
	if err := e.checkRole(options); err != nil {
		return err
	}
	e.attached = append(e.attached, options)
	return nil
}

// Detach removes a configuration.
func (e *Engine) Detach(options *Options) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.attached = slices.DeleteFunc(e.attached, func(o *Options) bool { return o == options })
	if len(e.attached) == 0 || e.attached[0] == e.Options() || e.closed {
		return
	}
	next := e.attached[0]
	if err := e.apply(next); err != nil {
		e.Log.Error("part of the new configuration could not be stored; retrying", zap.Error(err))
		e.group.Go(func(ctx context.Context) {
			for task.Sleep(ctx, e.Timing.Tick) && !e.reapply(next) {
				continue
			}
		})
	}
}

// reapply reports whether there is nothing more to try.
func (e *Engine) reapply(options *Options) bool {
	if !e.mu.TryLock() { // Close holds it while waiting for this goroutine
		return false
	}
	defer e.mu.Unlock()
	return e.Options() != options || e.apply(options) == nil
}

func (e *Engine) checkRole(options *Options) error {
	if e.role != "" && e.role != options.role() && e.Journal.Log.Assigned().Seq != 0 {
		return fmt.Errorf("data_dir %s holds a %s's sequence, so it cannot serve a %s: use another data_dir", e.dir, e.role, options.role())
	}
	return nil
}

// apply puts a configuration in force, as far as storage allows. The caller holds mu.
func (e *Engine) apply(o *Options) (err error) {
	e.prepareHandles(e.Options().Handles, o.Handles)
	e.current.Store(o)
	if e.role != o.role() {
		if err := roles.Save(e.DB, settingKey, o.role()); err != nil {
			return err
		}
		e.role = o.role()
	}
	e.Client.AllowPrivate(o.AllowPrivate)
	e.Client.Trust("configuration", o.namedHosts())
	e.Resolver.SetDirectories(o.PLC, o.PLCRate)
	e.Journal.Log.SetRetention(o.Retention)

	policy := pipeline.Policy{Strict: o.Strict, Shard: o.Shard, GapWait: o.GapWait}
	if o.Index != nil {
		err = e.index.Configure(o.Index.Filter)
	}
	if running := e.indexed.Swap(o.Index != nil && e.index.Filter() != nil); e.indexed.Load() {
		if e.index.KeepLinks(o.Index.Backlinks); !running {
			e.startIndex()
		}
		e.crawler.SetStrategy(o.Index.Backfill)
		e.crawler.Configure(o.Index.Crawl)
		policy.Indexed = func(did syntax.DID) bool {
			known, _ := e.index.Describe(&api.Repo{DID: string(did)}) // health reports a failure
			return known
		}
		if o.Index.OnlyTracked {
			policy.Wanted = e.index.Wants
		}
	} else {
		e.index.Stop()
	}
	e.running.Lock()
	e.runCrawler()
	e.running.Unlock()
	e.configureChannels(o)
	e.pipeline.SetPolicy(policy)

	// Only one writer at a time may number a mirror's log.
	key := ""
	if o.Link != nil {
		key = o.Link.Key()
	}
	if key != e.linkKey {
		e.link.Stop()
		e.node.Store(nil)
	}
	startSharing, sharingErr := e.prepareSharing(o)
	sources := o.Sources
	sources.Shared = o.Shared()
	e.running.Lock()
	e.Ingest.Configure(sources, e.holdsSources())
	e.running.Unlock()
	startSharing()
	if key != e.linkKey && o.Link != nil {
		node := &cluster.Node{
			DB: e.DB, Events: e.Journal.Log, Accounts: e.Journal.Accounts, Timing: e.Timing, Log: e.Log, Notify: e.queueNotice,
			Accepted: func() { e.pipeline.Count(nil, "", nil) }, Paused: func() bool { return !e.Ingestion().Firehose },
			AwaitShared: e.awaitShared, SharedProblem: e.sharedProblem, IsTold: e.isTold, NoteTold: e.noteTold,
		}
		e.link = task.NewGroup(context.Background(), e.Log)
		e.startLink(o.Link, node)
	}
	e.linkKey = key
	return errors.Join(err, sharingErr)
}

func (e *Engine) runCrawler() {
	if e.indexed.Load() {
		e.crawler.Run(e.Ingestion())
	} else {
		e.crawler.Run(api.Ingestion{})
	}
}

// Ingestion returns which kinds of work are not paused.
func (e *Engine) Ingestion() api.Ingestion { return *e.ingestion.Load() }

// currentCore logs through the configuration in force, whose log files are open.
type currentCore struct{ engine *Engine }

func (c currentCore) core() zapcore.Core { return c.engine.Options().Log.Core() }

func (c currentCore) Enabled(level zapcore.Level) bool         { return c.core().Enabled(level) }
func (c currentCore) With(fields []zapcore.Field) zapcore.Core { return c.core().With(fields) }
func (c currentCore) Sync() error                              { return c.core().Sync() }

func (c currentCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	return c.core().Write(entry, fields)
}

func (c currentCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	entry.LoggerName = c.engine.Options().Log.Name()
	return c.core().Check(entry, checked)
}
