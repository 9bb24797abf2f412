package index

import (
	"cmp"
	"fmt"
	"strconv"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

// maxSkim bounds the events that one Skim passes.
const maxSkim = 20_000

// Heading is what a reader needs to plan an event's delivery, without its content.
type Heading struct {
	ID int64
	// Repo is the account's number. Accounts are numbered from 1, in the order of their first events.
	Repo uint32
	// Subject is the same for all events of one record, and empty for those of the account itself.
	Subject string
	Live    bool
	// Size is that of the stored record.
	Size int
}

// Skimmed describes one Skim.
type Skimmed struct {
	// Last is the id up to which all was visited, and Head the newest that there was.
	Last, Head int64
	// Missed is the first id up to Last whose event had been replaced, or 0.
	Missed int64
}

// Skim visits the headings above after and up to until, of the accounts that it
// wants. It stops after some thousands, or before one that visit refuses. As
// with Read, all that it shows is durable first.
func (ix *Index) Skim(after, until int64, wants func(repo uint32) bool, visit func(Heading) bool) (out Skimmed, err error) {
	out.Last = after
	pass := func(id int64) {
		if id > out.Last {
			out.Missed, out.Last = cmp.Or(out.Missed, out.Last+1), id
		}
	}
	err = ix.view(func(tx *kv.Tx) error {
		s, err := storedState.get(tx)
		if out.Head, until = s.LastID, min(until, s.LastID); err != nil || until <= after {
			return err
		}
		if err := ix.store.Sync(); err != nil {
			return err
		}
		scanned := 0
		for key, raw := range tx.Scan(eventSpace.all(), eventKey(after+1)) {
			id := idIn(key)
			if id > until {
				break
			}
			e, err := decodeEvent(raw)
			if err == nil && wants(e.repo) {
				var h Heading
				if h, err = heading(tx, id, e); err == nil && !visit(h) {
					return nil
				}
			}
			if err != nil {
				return fmt.Errorf("reading event %d: %w", id, err)
			}
			pass(id - 1)
			if out.Last, scanned = id, scanned+1; scanned == maxSkim {
				return nil
			}
		}
		pass(until)
		return nil
	})
	return out, err
}

func heading(tx *kv.Tx, id int64, e event) (Heading, error) {
	h := Heading{ID: id, Repo: e.repo}
	if e.kind != eventRecord && e.kind != eventDelete {
		return h, nil
	}
	if h.Subject, h.Live = strconv.Itoa(int(e.collection))+"/"+e.rkey, e.flag; e.kind == eventDelete {
		return h, nil
	}
	rec, err := decodeRecord(tx.Get(e.key(recordSpace)))
	h.Live, h.Size = rec.live, len(rec.cbor)
	return h, err
}

// Owner is an account as it stands now.
type Owner struct {
	DID     syntax.DID
	Tracked bool
	account.Standing
}

// Loaded is an event with its account. It has no Type if it is withheld or has been replaced.
type Loaded struct {
	Event
	Owner Owner
}

// Load returns the events of some headings. For one with no ID it returns only the owner.
func (ix *Index) Load(headings []Heading) ([]Loaded, error) {
	out := make([]Loaded, len(headings))
	return out, ix.view(func(tx *kv.Tx) (err error) {
		reader, replaced := eventReader{ix: ix, tx: tx, names: map[uint32]string{}}, false
		for i, h := range headings {
			if reader.owner.number != h.Repo {
				if reader.owner, err = loadRepo(tx, syntax.DID(tx.Get(didSpace.number(h.Repo)))); err != nil {
					return err
				}
			}
			r := &reader.owner
			out[i].Owner = Owner{r.did, r.tracked, r.Standing}
			raw := tx.Get(eventKey(h.ID))
			if raw == nil {
				replaced = replaced || h.ID != 0
				continue
			}
			if out[i].Event, err = reader.render(raw); err != nil {
				return fmt.Errorf("reading event %d: %w", h.ID, err)
			}
			// Until an account's records have all been sent again, the reader may lack the one that this updates.
			if rec := out[i].Record; rec != nil && rec.Action == firehose.Update && tx.Get(republishSpace.did(r.did)) != nil {
				rec.Action = firehose.Create
			}
			out[i].ID = h.ID
		}
		if replaced {
			return ix.store.Sync() // so that no crash brings the event back
		}
		return nil
	})
}

// Beyond returns how many ids have been given out after id, which is at least the number of events there.
func (ix *Index) Beyond(id int64) int64 {
	s := ix.state()
	n, counted := s.LastID-id, id
	for _, void := range s.Void { // in the order of their starts; they may overlap
		if from, to := max(void.After, counted), min(void.Last, s.LastID); to > from {
			n, counted = n-(to-from), to
		}
	}
	return max(n, 0)
}
