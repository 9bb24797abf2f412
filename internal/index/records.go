package index

import (
	"bytes"
	"errors"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

// content is a record's value. It is empty where there is no record.
type content struct {
	cbor []byte
	// raw is all of the CID that does not follow from the bytes: that it calls them raw.
	raw bool
}

const rawCodec = 0x55

func contentOf(cid car.CID, cbor []byte) content { return content{cbor, cid[1] == rawCodec} }

func (c content) exists() bool { return len(c.cbor) > 0 }

func (c content) equal(other content) bool {
	return c.raw == other.raw && bytes.Equal(c.cbor, other.cbor)
}

func (c content) cid() car.CID {
	cid := car.Sum(c.cbor)
	if c.raw {
		cid[1] = rawCodec
	}
	return cid
}

// record is a stored record, with what its one event in the stream says. Without
// content it is a grave. The zero value is a place that was never used.
type record struct {
	eventID      int64
	live, update bool
	rev          syntax.TID
	content
}

func (r *record) encode(buf codec.Writer) []byte {
	return append(buf.Int(r.eventID).Flags(r.live, r.update, r.raw).Text(string(r.rev)), r.cbor...)
}

func decodeRecord(raw []byte) (r record, err error) {
	in := codec.NewReader(raw)
	r.eventID = in.Int()
	in.Flags(&r.live, &r.update, &r.raw)
	r.rev, r.cbor = syntax.TID(in.Text()), in.Rest()
	return r, in.Err()
}

// keepable returns an error for a record that cannot be served.
func keepable(cbor []byte, scratch *[]byte) (err error) {
	if len(cbor) > firehose.MaxRecord {
		return errors.New("record is too large")
	}
	*scratch, err = dagcbor.AppendJSON((*scratch)[:0], cbor)
	return err
}

// at returns what is at a place.
func (t *txn) at(r *repo, p place) (record, error) {
	if t.count(r, p.shelf).is > 0 {
		if raw := t.Get(p.key(recordSpace)); raw != nil {
			return decodeRecord(raw)
		}
	}
	return t.graveAt(r, p)
}

func (t *txn) graveAt(r *repo, p place) (record, error) {
	if r.graves > 0 {
		if raw := t.Get(p.key(graveSpace)); raw != nil {
			return decodeRecord(raw)
		}
	}
	return record{}, nil
}

// change replaces old with a record or a grave, under a new id.
func (t *txn) change(r *repo, p place, old record, c content, rev syntax.TID, live bool) {
	t.replace(r, p, old, record{eventID: t.nextID(), live: live, update: old.exists() && c.exists(), rev: rev, content: c})
}

// replace is the only way in which a place changes, so whatever follows from
// records is kept here: the one event of each place, the counts, the members and the links.
func (t *txn) replace(r *repo, p place, old, next record) {
	t.relink(p, old.content, next.content)
	t.retract(old.eventID)
	if old.exists() {
		t.weigh(r, p, old, -1)
		if !next.exists() {
			t.Delete(p.key(recordSpace))
		}
		if !old.equal(next.content) {
			t.soil(r)
		}
	} else if old.eventID != 0 {
		r.graves--
		t.Delete(p.key(graveSpace))
	}
	t.scratch = next.encode(t.scratch[:0])
	if next.exists() {
		t.weigh(r, p, next, +1)
		t.Put(p.key(recordSpace), t.scratch)
		t.putEvent(next.eventID, event{kind: eventRecord, place: p})
	} else {
		r.graves++
		t.Put(p.key(graveSpace), t.scratch)
		t.putEvent(next.eventID, event{kind: eventDelete, place: p, flag: next.live, unwanted: r.unwanted(), text: string(next.rev)})
	}
}

func (t *txn) weigh(r *repo, p place, rec record, sign int64) {
	r.records, r.bytes, t.Records = r.records+sign, r.bytes+sign*int64(len(rec.cbor)), t.Records+sign
	t.count(r, p.shelf).is += sign
}

// count is how many records a shelf had before the transaction, and has now.
type count struct {
	did     syntax.DID
	was, is int64
}

func (t *txn) count(r *repo, s shelf) *count {
	if t.counts[s] == nil {
		n := intIn(t.Get(s.key(countSpace)))
		t.counts[s] = &count{r.did, n, n}
	}
	return t.counts[s]
}

func (t *txn) saveCounts() {
	for s, c := range t.counts {
		member := append(memberSpace.number(s.collection), c.did...)
		switch {
		case c.is == c.was:
			continue
		case c.is == 0:
			t.Delete(member)
		case c.was == 0:
			t.Put(member, nil)
		}
		t.putInt(s.key(countSpace), c.is)
	}
}

// putInt stores 0 as nothing, which intIn reads as 0.
func (t *txn) putInt(key []byte, n int64) {
	if n == 0 {
		t.Delete(key)
	} else {
		t.Put(key, codec.Writer{}.Int(n))
	}
}

func intIn(raw []byte) int64 {
	in := codec.NewReader(raw)
	return in.Int()
}
