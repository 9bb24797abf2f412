package engine

import (
	"context"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/handles"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// HandleOptions turns on the checking of handles.
type HandleOptions struct {
	// Servers come from handles.ParseServer. With none, the system's resolver is asked.
	Servers []string

	// These are set before the options come into force, and are handed on by a
	// reload that keeps the servers.
	resolver *handles.Resolver
	watch    context.Context
	stop     context.CancelFunc
}

// Handles returns what checks handles, or nil if that is off. A reload may replace it.
func (e *Engine) Handles() *handles.Resolver {
	if o := e.Options().Handles; o != nil {
		return o.resolver
	}
	return nil
}

// prepareHandles readies next to take the place of previous. The caller holds mu.
func (e *Engine) prepareHandles(previous, next *HandleOptions) {
	if previous != nil && previous.watch != nil && previous.watch.Err() == nil {
		if next == previous {
			return
		}
		if next != nil && slices.Equal(previous.Servers, next.Servers) {
			next.resolver, next.watch, next.stop = previous.resolver, previous.watch, previous.stop
			return
		}
		previous.stop()
	}
	if next == nil {
		return
	}
	knows := func(did syntax.DID) bool { _, err := e.Repo(did); return err == nil }
	r := handles.New(handles.Deps{Client: e.Client, Documents: e.Resolver, Knows: knows, Timing: e.Timing}, next.Servers)
	watch, stop := context.WithCancel(e.group.Context())
	next.resolver, next.watch, next.stop = r, watch, stop

	events := e.followIdentities()
	e.group.Keep(func(context.Context) {
		for watch.Err() == nil {
			entries, err := events.Next(watch)
			for _, entry := range entries {
				e.forgetHandle(r, entry.DID)
			}
			if err != nil {
				events.Close()
				task.Sleep(watch, e.Timing.Retry)
				events = e.followIdentities()
				r.ForgetAll()
			}
		}
		events.Close()
	})
}

// followIdentities reads the log as a consumer does, so the relay never waits for it.
func (e *Engine) followIdentities() *eventlog.Reader {
	const batchBytes = 256 << 10
	events := e.Journal.Log.Read(e.Journal.Log.Head().Seq+1, batchBytes)
	events.Only(func(entry *eventlog.Entry) bool { return entry.Kind == firehose.Identity })
	return events
}

func (e *Engine) forgetHandle(r *handles.Resolver, did syntax.DID) {
	r.Forget(did)
	// A relay has renewed the document before it logs the event, but a mirror looks at nothing.
	if _, stored := e.Resolver.Get(did); stored && e.Options().Sources.IsMirror {
		e.Resolver.Forget(did)
	}
}
