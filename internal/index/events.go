package index

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// eventsBucket is keyed by id. It holds one event for each record that exists,
// which points to the record, and one for each that was deleted. So the stream
// from any id leads to the index's content, and holds none that is gone.
const eventsBucket store.Bucket = "index_events"

// maxEventScan bounds a read that finds only withheld events.
const maxEventScan = 2000

type eventKind uint8

const (
	eventRecord eventKind = iota
	eventDelete
	eventIdentity
	eventAccount
)

type event struct {
	kind eventKind
	did  syntax.DID
	// text is a path, a handle or a status.
	text string
	// flag is live for a delete, and active for an account.
	flag bool
	rev  syntax.TID
}

func (t *txn) emit(e event) (id int64) {
	t.LastID++
	t.Put(eventsBucket, codec.Key(uint64(t.LastID)),
		make(codec.Writer, 0, 24+len(e.did)+len(e.text)).Uint(uint64(e.kind)).Text(string(e.did)).Text(e.text).Flags(e.flag).Text(string(e.rev)))
	return t.LastID
}

func (t *txn) retract(id int64) {
	if id != 0 {
		t.Delete(eventsBucket, codec.Key(uint64(id)))
	}
}

func (t *txn) setStanding(r *repo, s account.Standing) {
	if r.Standing != s {
		t.announceStanding(r, s)
	}
}

func (t *txn) announceStanding(r *repo, s account.Standing) {
	t.retract(r.accountID)
	r.Standing, r.accountID = s, t.emit(event{kind: eventAccount, did: r.did, text: s.Status, flag: !s.Inactive})
}

// announceHandle takes the handle from the DID document if it is given none.
func (t *txn) announceHandle(r *repo, handle string) {
	if handle == "" {
		id, _ := t.ix.deps.Identities.Get(r.did)
		handle = id.Handle
	}
	t.retract(r.identityID)
	r.identityID = t.emit(event{kind: eventIdentity, did: r.did, text: handle})
}

// The JSON forms of /stream.
type (
	streamEvent struct {
		ID       int64          `json:"id"`
		Type     string         `json:"type"`
		Record   *recordEvent   `json:"record,omitempty"`
		Identity *identityEvent `json:"identity,omitempty"`
		Account  *accountEvent  `json:"account,omitempty"`
	}
	recordEvent struct {
		Live       bool            `json:"live"`
		DID        string          `json:"did"`
		Rev        string          `json:"rev"`
		Collection string          `json:"collection"`
		RKey       string          `json:"rkey"`
		Action     firehose.Action `json:"action"`
		CID        string          `json:"cid,omitempty"`
		Record     json.RawMessage `json:"record,omitempty"`
	}
	identityEvent struct {
		DID    string `json:"did"`
		Handle string `json:"handle,omitempty"`
	}
	accountEvent struct {
		DID    string `json:"did"`
		Active bool   `json:"active"`
		Status string `json:"status,omitempty"`
	}
)

// Events returns about limit bytes of the JSON events that follow the id
// after, and the id to ask after next.
func (ix *Index) Events(after int64, limit int) (events [][]byte, last int64, err error) {
	last = after
	err = ix.deps.DB.View(func(tx *store.Tx) error {
		var owner repo
		scanned := 0
		for key, raw := range tx.Scan(eventsBucket, nil, codec.Key(uint64(after)+1)) {
			if scanned++; limit <= 0 || scanned > maxEventScan {
				break
			}
			last = int64(codec.KeyValue(key))
			out, err := ix.renderEvent(tx, raw, &owner)
			if err != nil {
				return fmt.Errorf("reading event %d: %w", last, err)
			}
			if out.Type == "" {
				continue
			}
			out.ID = last
			text, err := json.Marshal(out)
			if err != nil {
				return err
			}
			events, limit = append(events, text), limit-len(text)
		}
		return nil
	})
	return events, last, err
}

// renderEvent returns an event with no type for one that is withheld. owner
// caches the repo of the previous event.
func (ix *Index) renderEvent(tx *store.Tx, raw []byte, owner *repo) (out streamEvent, err error) {
	in := codec.NewReader(raw)
	e := event{kind: eventKind(in.Uint()), did: syntax.DID(in.Text()), text: in.Text()}
	in.Flags(&e.flag)
	if e.rev = syntax.TID(in.Text()); in.Err() != nil {
		return out, in.Err()
	}
	did := string(e.did)
	collection, rkey, _ := strings.Cut(e.text, "/")
	body := &recordEvent{Live: e.flag, DID: did, Rev: string(e.rev), Collection: collection, RKey: rkey, Action: firehose.Delete}
	switch {
	case e.kind == eventAccount:
		return streamEvent{Type: "account", Account: &accountEvent{did, e.flag, e.text}}, nil
	case e.kind == eventDelete:
		return streamEvent{Type: "record", Record: body}, nil
	case ix.deps.Accounts.IsTakenDown(e.did):
		return out, nil
	case e.kind == eventIdentity:
		return streamEvent{Type: "identity", Identity: &identityEvent{did, e.text}}, nil
	}
	if owner.did != e.did {
		*owner, err = loadRepo(tx, e.did)
	}
	if err != nil || !owner.visible() {
		return out, err
	}
	rec, err := decodeRecord(tx.Get(recordsBucket, joinKey(e.did, e.text)))
	if err != nil {
		return out, err
	}
	body.Live, body.Rev, body.CID, body.Action = rec.live, string(rec.rev), rec.cid.String(), firehose.Create
	if rec.update {
		body.Action = firehose.Update
	}
	body.Record, err = dagcbor.AppendJSON(nil, rec.cbor)
	return streamEvent{Type: "record", Record: body}, err
}
