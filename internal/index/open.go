package index

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	formatVersion = 2

	links   store.Table[link] = "index_link"
	linkKey string            = "link"

	// copyMarker is a file that only a copy of the store has, until it is opened.
	copyMarker = "COPY"
)

// link is what the database knows of the store.
type link struct {
	// Origin is when the store was made.
	Origin int64 `json:"origin"`
	// Revision changes with each change of the operator's choices.
	Revision int64 `json:"revision"`
}

// open opens the store. Either it or the database may be missing, older or
// newer than the other, since an operator can restore or remove each alone.
func (ix *Index) open() error {
	l, err := links.Load(ix.deps.DB, linkKey)
	if err != nil {
		return err
	}
	old, hasV1, err := loadV1(ix.deps.DB)
	if err == nil {
		err = ix.load()
	}
	// A store that is gone may have given out ids.
	lost := l.Origin != 0
	if err == nil && hasV1 && ix.state().Version != 0 && ix.state().Origin != l.Origin {
		lost = true
		ix.deps.Log.Warn("the database holds a version 1 index, which replaces the one in " + ix.deps.Dir)
		if err = errors.Join(ix.store.Close(), os.RemoveAll(ix.deps.Dir)); err == nil {
			err = ix.load()
		}
	}
	if err == nil {
		err = ix.join(l, old, hasV1, lost)
	}
	if err != nil && ix.store != nil {
		_ = ix.store.Close() // it fails for the same reason
		ix.store = nil
	}
	ix.opened = time.Now()
	return err
}

func (ix *Index) load() (err error) {
	if ix.store, err = kv.Open(ix.deps.Dir, kv.Options{Hot: hotSpaces, Retry: ix.deps.Timing.Retry, Log: ix.deps.Log}); err != nil {
		return err
	}
	return ix.store.View(func(tx *kv.Tx) error {
		s, err := storedState.get(tx)
		if s.Version > formatVersion {
			return fmt.Errorf("%s has format version %d, but this build reads up to %d: run a newer caddy-hydrant", ix.deps.Dir, s.Version, formatVersion)
		}
		ix.current.Store(&s)
		ix.lanes.load(tx)
		ix.loadCovers(tx)
		return err
	})
}

// join fits the store to the database and the log.
func (ix *Index) join(l link, old v1Index, hasV1, lost bool) error {
	marker := filepath.Join(ix.deps.Dir, copyMarker)
	_, err := os.Stat(marker)
	copied, now := err == nil, time.Now()
	if origin := cmp.Or(ix.state().Origin, now.UnixMicro()); origin != l.Origin {
		l.Origin = origin
		if err := links.Save(ix.deps.DB, linkKey, l); err != nil {
			return err
		}
	}
	head := ix.deps.Events.Head().Seq
	err = ix.writeDurably(func(t *txn) error {
		// Ids are given out more slowly than microseconds pass.
		void := func() { t.Void = append(slices.Clone(t.Void), idRange{t.LastID, now.UnixMicro()}) }
		switch {
		case t.Version == 0 && hasV1:
			t.state = state{Position: old.Position, LastID: old.LastID, Sweep: old.Sweep, Migration: &migration{Total: old.Records}}
			if lost {
				void()
			}
			if err := reflectedFilter.put(t.Tx, filterSpec{}, old.filter); err != nil {
				return err
			}
		case t.Version == 0 && lost:
			ix.deps.Log.Warn("the index's records are gone, so they are fetched again", zap.String("dir", ix.deps.Dir))
			t.Loss = now.UnixMicro()
			void()
		case t.Migration != nil && !hasV1:
			return fmt.Errorf("%s is half migrated from another database: remove it to fetch everything again", ix.deps.Dir)
		case copied:
			void()
			// The copy has all that its database has, and the sources resume from there.
			if ix.logIsEmpty() {
				t.Position = max(t.Position, head)
			}
		}
		if t.Version == 0 {
			t.Version, t.Origin, t.ScrubbedMS = formatVersion, l.Origin, now.UnixMilli()
		}
		if t.Position > head {
			t.startOver()
		}
		return nil
	})
	if err == nil && copied {
		err = os.Remove(marker)
	}
	return err
}

// prepare does what must be done before the index answers.
func (ix *Index) prepare(ctx context.Context) error {
	if ix.isReady() {
		return nil
	}
	if err := ix.migrate(ctx); err != nil {
		return err
	}
	if err := ix.reflect(ctx); err != nil {
		return err
	}
	close(ix.ready)
	return nil
}

// reflect brings the store in line with the database, which is written first.
func (ix *Index) reflect(ctx context.Context) error {
	if err := ix.reflectFilter(); err != nil {
		return err
	}
	if err := ix.reflectLinks(); err != nil {
		return err
	}
	return ix.reflectChoices(ctx)
}

// Copy makes a copy of the store in dir, which must not exist, once it has all
// of the log up to seq. Restored beside a database that was saved at or before
// seq, it lacks nothing.
func (ix *Index) Copy(ctx context.Context, dir string, seq int64) error {
	if err := ix.catchUp(ctx, seq, ix.deps.Timing.Stall); err != nil {
		return err
	}
	if err := ix.checkpoint(ctx); err != nil {
		return err
	}
	if err := ix.store.Copy(dir); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, copyMarker), nil, 0o600)
}

// Compact rewrites the store in dir, which must not be open, without what was
// deleted.
func Compact(ctx context.Context, dir string) (before, after int64, err error) {
	db, err := kv.Open(dir, kv.Options{Hot: hotSpaces, Retry: time.Second, Log: zap.NewNop()})
	if err != nil {
		return 0, 0, err
	}
	before = db.Size()
	err = errors.Join(scrubLinks(ctx, db), db.Compact(ctx, []byte{0}, []byte{0xff}), db.Close())
	return before, db.Size(), err
}
