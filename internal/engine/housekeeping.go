package engine

import (
	"cmp"
	"context"
	"math"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

// maxDirty brings a checkpoint forward, to bound memory and the replay after a crash.
const maxDirty = 200_000

func (e *Engine) startHousekeeping() {
	k := keeper{Engine: e}
	k.tick(e.group.Context())
	e.group.Every(e.Timing.Tick, k.tick)
	e.group.Every(time.Second, func(context.Context) {
		e.rates.sample(e.pipeline.Stats(), e.Streams.Stats())
		e.relaying.Store(e.indexed.Load() && e.isRelaying())
	})
	e.group.Keep(e.deliverNotices)
	e.startRecording()
}

// keeper checkpoints, prunes and watches storage.
type keeper struct {
	*Engine
	lastCheckpoint time.Time
	failing        bool
}

func (k *keeper) tick(ctx context.Context) {
	heldBack, err := k.prune()
	if heldBack || k.DB.Err() != nil || k.Journal.Dirty() > maxDirty || time.Since(k.lastCheckpoint) >= k.Timing.Checkpoint {
		k.lastCheckpoint = time.Now()
		if err = k.Journal.Checkpoint(ctx); err == nil && heldBack {
			_, err = k.prune()
		}
	}
	if ctx.Err() != nil {
		return
	}
	switch err = cmp.Or(k.storageErr(), err); {
	case err != nil && !k.failing:
		k.Log.Error("storage is failing; what must be written waits until it recovers", zap.Error(err))
		k.queueNotice(api.Notice{Name: api.NoticeStorageFailed, Detail: err.Error()})
	case err == nil && k.failing:
		k.Log.Info("storage has recovered")
		k.queueNotice(api.Notice{Name: api.NoticeStorageRecovered})
	}
	k.failing = err != nil
}

func (k *keeper) prune() (heldBack bool, err error) {
	keepAfter := int64(math.MaxInt64)
	if !k.Options().Sources.IsMirror {
		keepAfter = k.Journal.Saved()
	}
	return k.Journal.Log.Prune(time.Now(), keepAfter)
}

// queueNotice drops a notice if the handlers are a thousand behind.
func (e *Engine) queueNotice(n api.Notice) {
	select {
	case e.notices <- n:
	default:
	}
}

func (e *Engine) deliverNotices(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case n := <-e.notices:
			if notify := e.Options().Notify; notify != nil {
				notify(n)
			}
		}
	}
}
