package index

import (
	"bytes"
	"context"
	"sync/atomic"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/backlink"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
)

// After it has cleared litter, the index rests for litterRest times as long as that took, and litterTicks at least.
const (
	litterRest  = 20
	litterTicks = 60
)

// litter is deleted links that queries have to step over. No budget can stop a
// scan among them, and a few commits can leave a million under one subject. So a
// query that meets many has them compacted away.
type litter struct {
	// least is how many one query must meet.
	least int
	// prefix begins their keys.
	prefix    atomic.Pointer[[]byte]
	restUntil time.Time
}

func (l *litter) note(w kv.Waste) {
	if w.Keys < l.least {
		return
	}
	size := len(linkerSpace.number(0))
	if space(w.Worst[0]) == linkSpace {
		size = 1 + len(backlink.Subject{})
	}
	l.prefix.Store(new(bytes.Clone(w.Worst[:size])))
}

func (ix *Index) clearLitter(ctx context.Context) error {
	l, began := &ix.litter, time.Now()
	prefix := l.prefix.Swap(nil)
	if prefix == nil || began.Before(l.restUntil) {
		return nil
	}
	err := ix.store.Rewrite(ctx, *prefix)
	l.restUntil = time.Now().Add(max(litterRest*time.Since(began), litterTicks*ix.deps.Timing.Tick))
	return err
}
