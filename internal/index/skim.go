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
	// Missed is set if an event had been replaced, up to Last or to the one that was refused.
	Missed bool
}

// Skim visits the headings above after and up to until, of the accounts that it
// wants. It stops after some thousands, or before one that visit refuses. As
// with Read, all that it shows is durable first. Last holds after an error too.
func (ix *Index) Skim(after, until int64, wants func(repo uint32) bool, visit func(Heading) bool) (out Skimmed, err error) {
	out.Last = after
	ended := false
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
			out.Missed = out.Missed || id > out.Last+1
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
			if out.Last, scanned = id, scanned+1; scanned == maxSkim {
				return nil
			}
		}
		ended = true
		return nil
	})
	// A scan that fails ends like any other, and only the view tells them apart.
	if ended && err == nil && out.Last < until {
		out.Missed, out.Last = true, until
	}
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
	// Head is the newest id that there was. It is set only if there is no Type.
	Head int64
}

// isRemoval reports whether a delete says only that the index has dropped a
// record. Once an account that is tracked again has been fetched, those of its
// deletes that are left are true.
func isRemoval(e event, r *repo) bool {
	return e.kind == eventDelete && !e.flag && (!r.tracked || e.unwanted && r.refetch)
}

// Load returns the events of some headings, and withholds the deletes of a
// removal. For a heading with no ID it returns only the owner.
func (ix *Index) Load(headings []Heading) ([]Loaded, error) {
	out := make([]Loaded, len(headings))
	return out, ix.view(func(tx *kv.Tx) (err error) {
		reader, head := eventReader{ix: ix, tx: tx, names: map[uint32]string{}}, int64(0)
		for i, h := range headings {
			if out[i], err = reader.load(h); err != nil {
				return fmt.Errorf("reading event %d: %w", h.ID, err)
			}
			if out[i].Type != "" || h.ID == 0 && out[i].Owner.Tracked {
				continue
			}
			// The reader passes it for good, so no crash may undo the reason.
			if head == 0 {
				s, err := storedState.get(tx)
				if err = cmp.Or(err, ix.store.Sync()); err != nil {
					return err
				}
				head = s.LastID
			}
			out[i].Head = head
		}
		return nil
	})
}

func (er *eventReader) load(h Heading) (out Loaded, err error) {
	tx, r := er.tx, &er.owner
	if r.number != h.Repo {
		if *r, err = loadRepo(tx, syntax.DID(tx.Get(didSpace.number(h.Repo)))); err != nil {
			return out, err
		}
	}
	out.Owner = Owner{r.did, r.tracked, r.Standing}
	raw := tx.Get(eventKey(h.ID))
	if raw == nil {
		return out, nil
	}
	if e, err := decodeEvent(raw); err != nil || isRemoval(e, r) {
		return out, err
	}
	out.Event, err = er.render(raw)
	out.ID = h.ID
	// Until an account's records have all been sent again, the reader may lack the one that this updates.
	if rec := out.Record; rec != nil && rec.Action == firehose.Update && tx.Get(republishSpace.did(r.did)) != nil {
		rec.Action = firehose.Create
	}
	return out, err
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
