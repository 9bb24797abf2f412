package engine

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/pipeline"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// sharing is a node's part in a cluster's settings.
type sharing struct {
	// current is nil for a node of its own.
	current atomic.Pointer[cluster.Shared]
	// starting is set from the start of a cluster's node until it has the settings that it missed, or cannot get them.
	starting atomic.Bool
	started  task.Signal

	// Engine.mu guards these.
	key   string
	group *task.Group
}

// Shared reports whether the settings are a cluster's.
func (o *Options) Shared() bool {
	sharer, ok := o.Link.(cluster.Sharer)
	return ok && sharer.Bucket() != ""
}

// prepareSharing ends the sharing that a configuration replaces, and returns what starts the new one. The caller holds mu.
func (e *Engine) prepareSharing(o *Options) (start func(), err error) {
	s, key := &e.sharing, "alone"
	if o.Shared() {
		key = fmt.Sprint(o.Link.Key(), o.Shard)
	}
	if key == s.key {
		return func() {}, nil
	}
	s.group.Stop()
	if !o.Shared() {
		s.current.Store(nil)
		e.pipeline.Leave()
		if err = cluster.Leave(e.DB); err == nil {
			s.key = key
		}
		return e.endStarting, err
	}
	sharer := o.Link.(cluster.Sharer)
	shared, err := cluster.OpenShared(cluster.SharedDeps{
		Bucket: sharer.Bucket(),
		DB:     e.DB, Log: e.Log, Patience: e.Timing.Request / 2, Retry: e.Timing.Retry / 2, Urgent: setting.Kind(pipeline.TakedownSetting),
		Knows: func(kind setting.Kind) bool { return e.appliers[kind] != nil }, Apply: e.applySettings, Stored: e.storedSettings,
	})
	if err != nil {
		return func() {}, err
	}
	if s.key == "" {
		s.starting.Store(true)
	}
	s.key = key
	s.current.Store(shared)
	e.pipeline.Join(shared, o.Shard, shared.Known())
	return func() {
		s.group = task.NewGroup(context.Background(), e.Log)
		s.group.Keep(func(ctx context.Context) { sharer.Share(ctx, shared) })
		s.group.Go(func(ctx context.Context) {
			for e.pipeline.ReleaseStrays(ctx) != nil && task.Sleep(ctx, e.Timing.Retry) {
				continue // health reports a failure
			}
		})
		s.group.Go(func(ctx context.Context) {
			if shared.AwaitSettled(ctx) == nil {
				e.endStarting()
			}
		})
	}, nil
}

func (e *Engine) endStarting() {
	e.running.Lock()
	defer e.running.Unlock()
	if e.sharing.starting.Swap(false) {
		e.sharing.started.Broadcast()
		e.Ingest.Pause(e.holdsSources())
	}
}

// holdsSources reports whether no source may be read: by the operator's pause, or because one may be banned by now.
func (e *Engine) holdsSources() bool { return !e.Ingestion().Firehose || e.sharing.starting.Load() }

var errStarting = api.Errorf(http.StatusServiceUnavailable, "ServiceUnavailable", "this node is still reading the cluster's takedowns from NATS")

// AwaitSettings holds a request back while the node may lack a takedown that was made while it was down.
func (e *Engine) AwaitSettings(ctx context.Context) error {
	s := &e.sharing
	if !s.starting.Load() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, e.Timing.Request)
	defer cancel()
	if s.started.Until(ctx, func() bool { return !s.starting.Load() }) != nil {
		return errStarting
	}
	return nil
}

// awaitShared keeps a link from moving events before the node has the cluster's takedowns.
func (e *Engine) awaitShared(ctx context.Context) error {
	if shared := e.sharing.current.Load(); shared != nil {
		return shared.AwaitCurrent(ctx)
	}
	return nil
}

func (e *Engine) sharedProblem() error {
	if shared := e.sharing.current.Load(); shared != nil {
		return shared.Problem()
	}
	return nil
}

// clusterHost takes a host for new if the cluster cannot say, which at worst adds a source twice.
func (e *Engine) clusterHost(ctx context.Context, name string) *api.Host {
	if host, _ := e.Host(ctx, name); host != nil && host.Status != api.HostBanned {
		return host
	}
	return nil
}
