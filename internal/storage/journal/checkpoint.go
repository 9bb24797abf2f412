package journal

import (
	"context"
	"fmt"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// Dirty returns the number of changes that the next checkpoint will save.
func (j *Journal) Dirty() (n int) {
	for _, o := range j.overlays {
		n += o.Dirty()
	}
	return n
}

// Saved returns the seq up to which the log is no longer needed for recovery.
func (j *Journal) Saved() int64 {
	j.checkpointMu.Lock()
	defer j.checkpointMu.Unlock()
	return j.saved.Seq
}

// Checkpoint makes every change so far durable in the database. Ingest goes on meanwhile.
func (j *Journal) Checkpoint(ctx context.Context) error {
	j.checkpointMu.Lock()
	defer j.checkpointMu.Unlock()
	mark, quietEnd, changed := j.freeze()
	if !changed {
		return nil
	}
	// State may not be saved ahead of the events that led to it.
	err := j.Log.WaitDurable(ctx, mark.Seq)
	if err == nil {
		err = j.db.Update(func(tx *store.Tx) error {
			for _, o := range j.overlays {
				o.Save(tx)
			}
			checkpoints.Put(tx, checkpointKey, mark)
			return nil
		})
	}
	for _, o := range j.overlays {
		o.Thaw(err == nil)
	}
	if err != nil {
		return fmt.Errorf("saving a checkpoint: %w", err)
	}
	j.saved = mark
	j.mu.Lock()
	defer j.mu.Unlock()
	j.quiet.forget(quietEnd)
	return nil
}

func (j *Journal) freeze() (mark eventlog.Mark, quietEnd int, changed bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.Cursors.Stage()
	mark = j.Log.Assigned()
	// The first checkpoint is always written, since its time is what keeps a
	// restored database from reusing seqs; and one after a failure clears it.
	if mark.Seq == j.saved.Seq && j.Dirty() == 0 && j.saved.TimeUS != 0 && j.db.Err() == nil {
		return mark, 0, false
	}
	for _, o := range j.overlays {
		o.Freeze()
	}
	mark.TimeUS = max(mark.TimeUS, time.Now().UnixMicro()-1)
	return mark, j.quiet.end(), true
}
