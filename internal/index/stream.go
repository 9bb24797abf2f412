package index

import (
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
)

// maxEventScan bounds a read that finds only withheld events.
const maxEventScan = 2000

// Event is an event of the stream, in its JSON form. Type names the part that is set.
type Event struct {
	ID       int64          `json:"id"`
	Type     string         `json:"type"`
	Record   *RecordEvent   `json:"record,omitempty"`
	Identity *IdentityEvent `json:"identity,omitempty"`
	Account  *AccountEvent  `json:"account,omitempty"`
}

// RecordEvent is the latest change of a record.
type RecordEvent struct {
	Live       bool            `json:"live"`
	DID        string          `json:"did"`
	Rev        string          `json:"rev"`
	Collection string          `json:"collection"`
	RKey       string          `json:"rkey"`
	Action     firehose.Action `json:"action"`
	CID        string          `json:"cid,omitempty"`
	Record     json.RawMessage `json:"record,omitempty"`
}

// IdentityEvent is an account's latest handle.
type IdentityEvent struct {
	DID    string `json:"did"`
	Handle string `json:"handle,omitempty"`
}

// AccountEvent is an account's latest status.
type AccountEvent struct {
	DID    string `json:"did"`
	Active bool   `json:"active"`
	Status string `json:"status,omitempty"`
}

// CheckCursor returns an error unless reading on from the id leads to the index's content.
func (ix *Index) CheckCursor(id int64) error {
	switch s := ix.state(); {
	case id > s.LastID:
		return api.Errorf(http.StatusBadRequest, "FutureCursor", "cursor is beyond the newest id, %d; start again from 0", s.LastID)
	case s.isVoid(id):
		return api.Errorf(http.StatusBadRequest, "FutureCursor", "cursor is from before the index was restored or rebuilt; start again from 0")
	}
	return nil
}

// Read visits the events that follow the id after, until visit returns false or
// some thousands have passed, and returns the id to ask after next. All that it
// shows is durable first, so no crash gives one of these ids to another event,
// or brings back an event that was passed over as replaced.
func (ix *Index) Read(after int64, visit func(Event) bool) (last int64, err error) {
	last = after
	err = ix.view(func(tx *kv.Tx) error {
		s, err := storedState.get(tx)
		if err != nil || s.LastID <= after {
			return err
		}
		end, err := ix.durableEnd(&s, after)
		if err != nil {
			return err
		}
		reader, scanned := eventReader{ix: ix, tx: tx, names: map[uint32]string{}}, 0
		for key, raw := range tx.Scan(eventSpace.all(), eventKey(after+1)) {
			if last = idIn(key); last > end {
				break
			}
			out, err := reader.render(raw)
			if err != nil {
				return fmt.Errorf("reading event %d: %w", last, err)
			}
			out.ID = last
			if scanned++; out.Type != "" && !visit(out) || scanned == maxEventScan {
				return nil
			}
		}
		last = end
		return nil
	})
	return last, err
}

// durableEnd returns an id above after, up to which a crash cannot change what a
// view with the state s shows. A reader who is behind seldom waits for a sync.
func (ix *Index) durableEnd(s *state, after int64) (int64, error) {
	if d := ix.durable.Load(); d != nil && d.LastID > after && d.Withdrawn == s.Withdrawn {
		return min(d.LastID, s.LastID), nil
	}
	if err := ix.store.Sync(); err != nil {
		return 0, err
	}
	ix.durable.Store(s)
	return s.LastID, nil
}

// Events is Read for about limit bytes of JSON.
func (ix *Index) Events(after int64, limit int) (events [][]byte, last int64, err error) {
	var failure error
	last, err = ix.Read(after, func(e Event) bool {
		var text []byte
		text, failure = json.Marshal(e)
		events, limit = append(events, text), limit-len(text)
		return failure == nil && limit > 0
	})
	if err == nil {
		err = failure
	}
	return events, last, err
}

// eventReader remembers what neighbouring events share.
type eventReader struct {
	ix    *Index
	tx    *kv.Tx
	owner repo
	names map[uint32]string
}

// render returns an event with no type for one that is withheld.
func (er *eventReader) render(raw []byte) (out Event, err error) {
	e, err := decodeEvent(raw)
	if err == nil && er.owner.number != e.repo {
		er.owner, err = loadRepo(er.tx, syntax.DID(er.tx.Get(didSpace.number(e.repo))))
	}
	if err != nil {
		return out, err
	}
	if e.collection != 0 && er.names[e.collection] == "" {
		er.names[e.collection] = string(er.tx.Get(nameSpace.number(e.collection)))
	}
	did := string(er.owner.did)
	body := &RecordEvent{Live: e.flag, DID: did, Rev: e.text, Collection: er.names[e.collection], RKey: e.rkey, Action: firehose.Delete}
	switch {
	case e.kind == eventAccount:
		return Event{Type: "account", Account: &AccountEvent{did, e.flag, e.text}}, nil
	case e.kind == eventDelete:
		return Event{Type: "record", Record: body}, nil
	case er.ix.deps.Accounts.IsTakenDown(er.owner.did):
		return out, nil
	case e.kind == eventIdentity:
		return Event{Type: "identity", Identity: &IdentityEvent{did, e.text}}, nil
	case !er.owner.visible():
		return out, nil
	}
	rec, err := decodeRecord(er.tx.Get(e.key(recordSpace)))
	if err != nil {
		return out, err
	}
	body.Live, body.Rev, body.CID, body.Action = rec.live, string(rec.rev), rec.cid().String(), firehose.Create
	if rec.update {
		body.Action = firehose.Update
	}
	body.Record, err = dagcbor.AppendJSON(make([]byte, 0, len(rec.cbor)+64), rec.cbor)
	return Event{Type: "record", Record: body}, err
}
