package index

import (
	"bytes"
	"context"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

// republish has the events of a repo's records moved to the end of the stream.
// A change of status may cost no more than a commit can, so for a larger repo
// that is done in the background, where quick changes merge into one. So is all
// beyond a chunk in one transaction, which may hold thousands of such changes.
func (t *txn) republish(r *repo) error {
	if r.records <= firehose.MaxOps && r.bytes <= firehose.MaxRecord && t.resent < chunkRecords && t.resentBytes < chunkBytes {
		t.resent, t.resentBytes = t.resent+r.records, t.resentBytes+r.bytes
		t.Delete(republishSpace.did(r.did))
		_, err := t.resend(r, nil)
		return err
	}
	now := time.Now()
	t.planRepublishing(r.did, now.Add(republishBackoff(t.ix.deps.Timing.Tick).wait(r.republishes, now)), nil)
	return nil
}

func (t *txn) planRepublishing(did syntax.DID, due time.Time, from []byte) {
	t.Put(republishSpace.did(did), codec.Writer{}.Int(due.UnixMilli()).Bytes(from))
}

// resend gives new ids to a chunk of records, and returns the key of the next, if there is one.
func (t *txn) resend(r *repo, from []byte) (next []byte, err error) {
	records, size := 0, 0
	for key, raw := range t.Scan(recordSpace.number(r.number), from) {
		if records == chunkRecords || size > chunkBytes {
			return bytes.Clone(key), nil
		}
		old, err := decodeRecord(raw)
		if err != nil {
			return nil, err
		}
		t.replace(r, placeIn(key), old, record{eventID: t.nextID(), rev: old.rev, content: old.content})
		records, size = records+1, size+len(raw)
	}
	return nil, nil
}

// finishRepublishing gives each repo that is due one chunk in turn, until none is left.
func (ix *Index) finishRepublishing(ctx context.Context) error {
	for {
		var dids []syntax.DID
		err := ix.store.View(func(tx *kv.Tx) error {
			for key, plan := range tx.Scan(republishSpace.all(), nil) {
				if intIn(plan) <= time.Now().UnixMilli() {
					dids = append(dids, syntax.DID(key[1:]))
				}
			}
			return nil
		})
		if err != nil || len(dids) == 0 {
			return err
		}
		for _, did := range dids {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := ix.write(func(t *txn) error { return t.edit(did, t.continueRepublishing) }); err != nil {
				return err
			}
		}
	}
}

func (t *txn) continueRepublishing(r *repo) error {
	plan, now := codec.NewReader(t.Get(republishSpace.did(r.did))), time.Now()
	dueMS, from := plan.Int(), plan.Bytes()
	if dueMS > now.UnixMilli() {
		return nil
	}
	if t.Delete(republishSpace.did(r.did)); dueMS == 0 || !r.visible() {
		return nil // its next return starts over
	}
	if len(from) == 0 {
		r.republishes = republishBackoff(t.ix.deps.Timing.Tick).done(r.republishes, now)
	}
	next, err := t.resend(r, from)
	if next != nil {
		t.planRepublishing(r.did, now, next)
	}
	return err
}
