package index

import (
	"slices"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

type eventKind uint8

const (
	eventRecord eventKind = iota
	eventDelete
	eventIdentity
	eventAccount
)

// event is stored under its id. There is one for each record, which only points
// to it, and one for each grave. So the stream from any id leads to the index's
// content, and holds none that is gone.
type event struct {
	kind eventKind
	// place has only a repo, unless the event concerns a record.
	place
	// text is the rev of a delete, a handle or a status.
	text string
	// flag is live for a delete, and active for an account.
	flag bool
	// unwanted is set for a delete that came of its account's removal.
	unwanted bool
}

func eventKey(id int64) []byte { return append(eventSpace.all(), codec.Key(uint64(id))...) }

func (t *txn) putEvent(id int64, e event) {
	t.scratch = codec.Writer(t.scratch[:0]).Uint(uint64(e.kind)).Uint(uint64(e.repo)).Uint(uint64(e.collection)).Text(e.rkey).Text(e.text).Flags(e.flag, e.unwanted)
	t.Put(eventKey(id), t.scratch)
}

func decodeEvent(raw []byte) (event, error) {
	in := codec.NewReader(raw)
	e := event{kind: eventKind(in.Uint()), place: place{shelf{uint32(in.Uint()), uint32(in.Uint())}, in.Text()}, text: in.Text()}
	in.Flags(&e.flag, &e.unwanted)
	return e, in.Err()
}

// idRange is the ids above After, up to Last.
type idRange struct {
	After int64 `json:"after"`
	Last  int64 `json:"last"`
}

func (r idRange) has(id int64) bool { return r.After < id && id <= r.Last }

func (s *state) isVoid(id int64) bool {
	return slices.ContainsFunc(s.Void, func(r idRange) bool { return r.has(id) })
}

func (s *state) nextID() int64 {
	s.LastID++
	for _, r := range s.Void {
		if r.has(s.LastID) {
			s.LastID = r.Last + 1
		}
	}
	return s.LastID
}

func (t *txn) retract(id int64) {
	if id != 0 {
		t.Delete(eventKey(id))
		t.Withdrawn++
	}
}

// announce replaces the event of an account that *slot names.
func (t *txn) announce(r *repo, slot *int64, id int64, e event) {
	t.retract(*slot)
	*slot, e.repo = id, t.number(r)
	t.putEvent(id, e)
}

func (t *txn) setStanding(r *repo, s account.Standing) {
	if r.Standing != s {
		t.announceStanding(r, s)
	}
}

func (t *txn) announceStanding(r *repo, s account.Standing) {
	r.Standing = s
	t.announce(r, &r.accountID, t.nextID(), event{kind: eventAccount, text: s.Status, flag: !s.Inactive})
}

// announceHandle takes the handle from the DID document if it is given none.
func (t *txn) announceHandle(r *repo, handle string) {
	if handle == "" {
		id, _ := t.ix.deps.Identities.Get(r.did)
		handle = id.Handle
	}
	t.announce(r, &r.identityID, t.nextID(), event{kind: eventIdentity, text: handle})
}

// reintroduce announces an account that is tracked again, since its handle was not followed meanwhile.
func (t *txn) reintroduce(before, r *repo) {
	if r.tracked && !before.tracked && before.number != 0 && r.identityID == before.identityID {
		t.announceHandle(r, "")
	}
}

func idIn(key []byte) int64 { return int64(codec.KeyValue(key[1:])) }
