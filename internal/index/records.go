package index

import (
	"errors"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	// recordsBucket is keyed by DID, NUL, collection/rkey.
	recordsBucket store.Bucket = "index_records"
	// collectionsBucket is keyed by collection, NUL, DID.
	collectionsBucket store.Bucket = "index_collections"
)

func joinKey[A, B ~string](first A, second B) []byte {
	key := make([]byte, 0, len(first)+1+len(second))
	return append(append(append(key, first...), 0), second...)
}

// record is a stored record, with what its one event in the stream says.
type record struct {
	eventID      int64
	live, update bool
	rev          syntax.TID
	cid          car.CID
	cbor         []byte
}

func (r *record) encode() []byte {
	w := make(codec.Writer, 0, 64+len(r.cbor))
	return append(w.Int(r.eventID).Flags(r.live, r.update).Text(string(r.rev)).Bytes(r.cid[:]), r.cbor...)
}

func decodeRecord(raw []byte) (r record, err error) {
	in := codec.NewReader(raw)
	r.eventID = in.Int()
	in.Flags(&r.live, &r.update)
	r.rev, r.cid, r.cbor = syntax.TID(in.Text()), car.FromBytes(in.Bytes()), in.Rest()
	return r, in.Err()
}

// change is a record to write, or to remove if it has no cid.
type change struct {
	path string
	cid  car.CID
	cbor []byte
}

// keepable returns an error for a record that cannot be served.
func keepable(cbor []byte, scratch *[]byte) (err error) {
	if len(cbor) > firehose.MaxRecord {
		return errors.New("record is too large")
	}
	*scratch, err = dagcbor.AppendJSON((*scratch)[:0], cbor)
	return err
}

// apply makes one change, with its event, unless it is no change at all.
func (t *txn) apply(r *repo, c change, rev syntax.TID, live bool) error {
	key := joinKey(r.did, c.path)
	raw := t.Get(recordsBucket, key)
	if raw != nil {
		old, err := decodeRecord(raw)
		if err != nil || old.cid == c.cid {
			return err
		}
		t.retract(old.eventID)
		r.bytes -= int64(len(old.cbor))
	}
	collection, _, _ := strings.Cut(c.path, "/")
	switch {
	case c.cid.Defined():
		next := record{eventID: t.emit(event{kind: eventRecord, did: r.did, text: c.path}), live: live, update: raw != nil, rev: rev, cid: c.cid, cbor: c.cbor}
		t.Put(recordsBucket, key, next.encode())
		r.bytes += int64(len(c.cbor))
		if raw == nil {
			r.records++
			t.Records++
			if member := joinKey(collection, r.did); t.Get(collectionsBucket, member) == nil {
				t.Put(collectionsBucket, member, []byte{1})
			}
		}
	case raw != nil:
		t.emit(event{kind: eventDelete, did: r.did, text: c.path, flag: live, rev: rev})
		t.Delete(recordsBucket, key)
		r.records--
		t.Records--
		t.emptied = append(t.emptied, membership{r.did, collection})
	}
	return nil
}

// membership says that an account has a collection.
type membership struct {
	did        syntax.DID
	collection string
}

// dropEmptied removes the memberships whose last record has gone. It runs once
// at the end of a transaction, since scanning past deleted keys is slow until then.
func (t *txn) dropEmptied() {
	for i, m := range t.emptied {
		if i > 0 && m == t.emptied[i-1] {
			continue
		}
		empty := true
		for range t.Scan(recordsBucket, joinKey(m.did, m.collection+"/"), nil) {
			empty = false
			break
		}
		if empty {
			t.Delete(collectionsBucket, joinKey(m.collection, m.did))
		}
	}
}
