package index

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// migration is how far a version 1 index has been copied. It is written with
// each chunk, and the original does not change, so it resumes after any stop.
type migration struct {
	Stage int    `json:"stage"`
	After []byte `json:"after"`
	// Total is how many records there are.
	Total int64 `json:"total"`
}

type row struct{ key, value []byte }

// stages are in the order in which they depend on each other.
var stages = []struct {
	bucket store.Bucket
	copy   func(*txn, []row) error
}{
	{v1Repos, (*txn).migrateRepos},
	{v1Records, (*txn).migrateRecords},
	{v1Events, (*txn).migrateEvents},
	{v1Republish, (*txn).migrateRepublishing},
}

func (ix *Index) migrate(ctx context.Context) error {
	if ix.state().Migration == nil {
		return nil
	}
	for logged := (time.Time{}); ix.state().Migration != nil; {
		if s := ix.state(); time.Since(logged) >= ix.deps.Timing.Checkpoint {
			logged = time.Now()
			ix.deps.Log.Info("migrating the index", zap.String("copying", string(stages[s.Migration.Stage].bucket)),
				zap.Int64("records", s.Records), zap.Int64("of", s.Migration.Total))
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := ix.write((*txn).continueMigration); err != nil {
			return err
		}
	}
	ix.deps.Log.Info("the index is migrated; to get the old space back, stop the server and run caddy hydrant compact", zap.Int64("records", ix.state().Records))
	return nil
}

func (t *txn) continueMigration() error {
	if t.Migration == nil {
		return nil
	}
	var rows []row
	m, size := *t.Migration, 0
	stage := stages[m.Stage]
	err := t.ix.deps.DB.View(func(tx *store.Tx) error {
		for key, value := range tx.Scan(stage.bucket, nil, successor(m.After)) {
			rows, size = append(rows, row{bytes.Clone(key), bytes.Clone(value)}), size+len(value)
			if len(rows) == chunkRecords || size > chunkBytes {
				break
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	if t.Migration = &m; len(rows) > 0 {
		m.After = rows[len(rows)-1].key
	} else if m.Stage, m.After = m.Stage+1, nil; m.Stage == len(stages) {
		t.Migration = nil
	}
	if err := stage.copy(t, rows); err != nil {
		return fmt.Errorf("migrating %s: %w", stage.bucket, err)
	}
	return nil
}

func (t *txn) migrateRepos(rows []row) error {
	chosen := map[choice][]syntax.DID{}
	for _, row := range rows {
		r, err := decodeV1Repo(syntax.DID(row.key), row.value)
		if err != nil {
			return err
		}
		t.save(&repo{did: r.did}, &r)
		chosen[r.choice] = append(chosen[r.choice], r.did)
	}
	delete(chosen, undecided)
	for c, dids := range chosen {
		var err error
		if _, t.Revision, err = t.ix.saveChoices(dids, c); err != nil {
			return err
		}
	}
	return nil
}

func (t *txn) migrateRecords(rows []row) error {
	var dids []syntax.DID
	byDID := map[syntax.DID][]v1Record{}
	for _, row := range rows {
		rec, err := decodeV1Record(row.key, row.value)
		if err != nil {
			return err
		}
		if byDID[rec.did] = append(byDID[rec.did], rec); len(byDID[rec.did]) == 1 {
			dids = append(dids, rec.did)
		}
	}
	return t.editEach(dids, func(r *repo) {
		for _, rec := range byDID[r.did] {
			t.replace(r, place{t.shelf(r, rec.collection), rec.rkey}, record{}, rec.record)
		}
	})
}

func (t *txn) migrateEvents(rows []row) error {
	for _, row := range rows {
		e, err := decodeV1Event(row.key, row.value)
		if err == nil && e.kind != eventRecord {
			err = t.edit(e.did, func(r *repo) error { return t.migrateEvent(r, e) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// migrateEvent leaves out an event that a later one replaces, which version 1 did not always remove.
func (t *txn) migrateEvent(r *repo, e v1Event) error {
	if e.kind == eventDelete {
		collection, rkey, _ := strings.Cut(e.text, "/")
		p := place{t.shelf(r, collection), rkey}
		old, err := t.at(r, p)
		if err == nil && old.eventID < e.id {
			t.replace(r, p, old, record{eventID: e.id, live: e.flag, rev: e.rev})
		}
		return err
	}
	slot := &r.identityID
	if e.kind == eventAccount {
		slot = &r.accountID
	}
	if *slot <= e.id {
		t.announce(r, slot, e.id, event{kind: e.kind, text: e.text, flag: e.flag})
	}
	return nil
}

// migrateRepublishing starts each over, since records are in another order now.
func (t *txn) migrateRepublishing(rows []row) error {
	for _, row := range rows {
		t.planRepublishing(syntax.DID(row.key), time.Now(), nil)
	}
	return nil
}
