package index

import (
	"context"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
)

const (
	// A stretch is this many repos in order of number, which are scrubbed together.
	stretchRepos = 1024
	// scrubBytes is how much of the store may be rewritten in a day.
	scrubBytes   = 20e9
	maxScrubDays = 28
)

// scrubPeriod is the time between scrubs. Deletions are spread so evenly that a
// scrub rewrites nearly everything, so a larger store gets fewer.
func scrubPeriod(day time.Duration, size int64) time.Duration {
	return day * time.Duration(min(1+size/scrubBytes, maxScrubDays))
}

// soil notes that the repo's files hold content that has been deleted or replaced.
func (t *txn) soil(r *repo) { t.soiled[r.number/stretchRepos] = true }

func (t *txn) saveSoiled() {
	for stretch := range t.soiled {
		t.putInt(scrubSpace.number(stretch), t.LastID)
	}
}

// scrub takes deleted content off the disk. Compactions do so too, but promise no time.
func (ix *Index) scrub(ctx context.Context) error {
	began, day := time.Now(), ix.deps.Timing.Repeat
	if since := began.Sub(time.UnixMilli(ix.state().ScrubbedMS)); since < day || since < scrubPeriod(day, ix.store.Size()) {
		return nil
	}
	soiled := map[uint32]int64{}
	err := ix.store.View(func(tx *kv.Tx) error {
		for key, id := range tx.Scan(scrubSpace.all(), nil) {
			soiled[numberIn(key[1:])] = intIn(id)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if len(soiled) > 0 {
		if err := scrubLinks(ctx, ix.store); err != nil {
			return err
		}
	}
	for stretch, id := range soiled {
		first := stretch * stretchRepos
		if err := ix.store.Compact(ctx, recordSpace.number(first), kv.After(recordSpace.number(first+stretchRepos-1))); err != nil {
			return err
		}
		err := ix.write(func(t *txn) error {
			if key := scrubSpace.number(stretch); intIn(t.Get(key)) == id {
				t.Delete(key)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return ix.write(func(t *txn) error { t.ScrubbedMS = began.UnixMilli(); return nil })
}

// scrubLinks rewrites all links, since they lie by subject. Even the key of a
// deletion tells whoever guesses its subject what a record was about.
func scrubLinks(ctx context.Context, db *kv.DB) error {
	for _, named := range []space{linkSpace, topicSpace} {
		if err := db.Rewrite(ctx, named.all()); err != nil {
			return err
		}
	}
	_, end := linkSpaces()
	return db.Compact(ctx, kv.After(topicSpace.all()), end)
}
