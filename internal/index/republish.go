package index

import (
	"bytes"
	"cmp"
	"context"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// republishBucket maps a DID to the last path that has been sent again, while more are to come.
const republishBucket store.Bucket = "index_republish"

// republishAtOnce keeps a change of status from costing more than a commit can.
// The rest is done in the background, where quick changes merge into one.
const republishAtOnce int = firehose.MaxOps

// republish moves the events of up to limit of a repo's records, those after
// the path after, to the end of the stream.
func (t *txn) republish(did syntax.DID, after string, limit int) error {
	var (
		prefix = joinKey(did, "")
		keys   [][]byte
		size   int
		more   bool
	)
	for key, raw := range t.Scan(recordsBucket, prefix, append(joinKey(did, after), 0)) {
		if more = len(keys) == limit || size > limit*(chunkBytes/chunkRecords); more {
			break
		}
		keys, size = append(keys, bytes.Clone(key)), size+len(raw)
	}
	for _, key := range keys {
		rec, err := decodeRecord(t.Get(recordsBucket, key))
		if err != nil {
			return err
		}
		after = string(key[len(prefix):])
		t.retract(rec.eventID)
		rec.eventID, rec.live, rec.update = t.emit(event{kind: eventRecord, did: did, text: after}), false, false
		t.Put(recordsBucket, key, rec.encode())
	}
	if more {
		t.Put(republishBucket, []byte(did), []byte(after))
	} else {
		t.Delete(republishBucket, []byte(did))
	}
	return nil
}

// finishRepublishing gives each unfinished repo one chunk in turn, until none is left.
func (ix *Index) finishRepublishing(ctx context.Context) {
	for ctx.Err() == nil {
		var dids []syntax.DID
		err := ix.deps.DB.View(func(tx *store.Tx) error {
			for did := range tx.Scan(republishBucket, nil, nil) {
				dids = append(dids, syntax.DID(did))
			}
			return nil
		})
		for _, did := range dids {
			if err = cmp.Or(err, ctx.Err()); err == nil {
				err = ix.write(func(t *txn) error {
					if after := t.Get(republishBucket, []byte(did)); after != nil {
						return t.republish(did, string(after), chunkRecords)
					}
					return nil
				})
			}
		}
		if err != nil {
			ix.deps.Log.Debug("sending records again failed; retrying", zap.Error(err))
		}
		if err != nil || len(dids) == 0 {
			return
		}
	}
}
