package index

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

// maxPageBytes ends a page of large records early.
const maxPageBytes = 8 << 20

// Record is a record as the repo routes serve it.
type Record struct {
	URI   string          `json:"uri"`
	CID   string          `json:"cid"`
	Value json.RawMessage `json:"value"`
}

// RecordPage is the answer of listRecords.
type RecordPage struct {
	api.Paged
	Records []Record `json:"records"`
}

// served loads an account whose records are served, or returns why they are not.
func (ix *Index) served(tx *kv.Tx, did syntax.DID) (repo, error) {
	r, err := loadRepo(tx, did)
	if err != nil {
		return r, err
	}
	withheld, err := ix.Withheld(did)
	switch {
	case err != nil:
	case withheld.Inactive:
		err = api.RepoError(string(did), withheld.Status)
	case r.tracked && r.Inactive:
		err = api.RepoError(string(did), r.Status)
	case !r.tracked:
		err = api.RepoError(string(did), "not in this index")
	case !r.readable:
		err = api.RepoError(string(did), "not fetched yet")
	}
	return r, err
}

// Withheld returns the standing of an account that the operator or a relay holds
// back, which its PDS cannot change. For any other it returns an active one.
func (ix *Index) Withheld(did syntax.DID) (account.Standing, error) {
	a, err := ix.deps.Accounts.Get(did)
	if s := a.Standing(); s.Inactive && (a.Overruled() || s.Status == api.StatusThrottled) {
		return s, err
	}
	return account.Standing{}, err
}

func (ix *Index) viewRepo(did syntax.DID, read func(*kv.Tx, *repo) error) error {
	return ix.view(func(tx *kv.Tx) error {
		r, err := ix.served(tx, did)
		if err != nil {
			return err
		}
		return read(tx, &r)
	})
}

// Incomplete returns the state of a served account whose records may differ from its PDS's, and otherwise "".
func (ix *Index) Incomplete(did syntax.DID) (state string) {
	_ = ix.viewRepo(did, func(_ *kv.Tx, r *repo) error { // the query itself reports a failure
		if r.stale() {
			state = ix.stateOf(r)
		}
		return nil
	})
	return state
}

func serveRecord(did syntax.DID, collection syntax.NSID, rkey string, raw []byte) (Record, error) {
	rec, err := decodeRecord(raw)
	if err != nil {
		return Record{}, err
	}
	value, err := dagcbor.AppendJSON(nil, rec.cbor)
	return Record{URI: "at://" + string(did) + "/" + string(collection) + "/" + rkey, CID: rec.cid().String(), Value: value}, err
}

// GetRecord returns one record. If cid is given, the record must have it.
func (ix *Index) GetRecord(did syntax.DID, collection syntax.NSID, rkey syntax.RecordKey, cid string) (rec Record, err error) {
	err = ix.viewRepo(did, func(tx *kv.Tx, r *repo) (err error) {
		p := place{shelf{r.number, ix.collectionNumber(tx, string(collection))}, string(rkey)}
		if raw := tx.Get(p.key(recordSpace)); raw != nil {
			if rec, err = serveRecord(did, collection, p.rkey, raw); err != nil || cid == "" || cid == rec.CID {
				return err
			}
		}
		return api.Errorf(http.StatusBadRequest, "RecordNotFound", "no such record: at://%s/%s/%s", did, collection, rkey)
	})
	return rec, err
}

// ListRecords returns a page of a collection, by falling record key as a PDS
// does, or by rising key if reverse is set. The cursor is a record key.
func (ix *Index) ListRecords(did syntax.DID, collection syntax.NSID, cursor string, limit int, reverse bool) (RecordPage, error) {
	page := RecordPage{Records: []Record{}}
	err := ix.viewRepo(did, func(tx *kv.Tx, r *repo) error {
		s := shelf{r.number, ix.collectionNumber(tx, string(collection))}
		prefix, at := s.key(recordSpace), place{s, cursor}.key(recordSpace)
		scan := tx.ScanBack(prefix, at)
		if reverse {
			scan = tx.Scan(prefix, successor(at))
		} else if cursor == "" {
			scan = tx.ScanBack(prefix, append(at, 0xff))
		}
		size, last := 0, ""
		for key, raw := range scan {
			if len(page.Records) == limit || size > maxPageBytes {
				page.Cursor = last
				break
			}
			last = placeIn(key).rkey
			rec, err := serveRecord(did, collection, last, raw)
			if err != nil {
				return err
			}
			page.Records, size = append(page.Records, rec), size+len(rec.Value)
		}
		return nil
	})
	return page, err
}

// CountRecords returns how many records of a collection the index holds for the account.
func (ix *Index) CountRecords(did syntax.DID, collection syntax.NSID) (n int64, err error) {
	err = ix.viewRepo(did, func(tx *kv.Tx, r *repo) error {
		n = intIn(tx.Get(shelf{r.number, ix.collectionNumber(tx, string(collection))}.key(countSpace)))
		return nil
	})
	return n, err
}

// Collections returns the collections of which the index holds a record for the account, in the order of its tree.
func (ix *Index) Collections(did syntax.DID) ([]string, error) {
	collections := []string{}
	err := ix.viewRepo(did, func(tx *kv.Tx, r *repo) error {
		for key := range tx.Scan(countSpace.number(r.number), nil) {
			collections = append(collections, string(tx.Get(nameSpace.number(numberIn(key[5:])))))
		}
		return nil
	})
	slices.SortFunc(collections, func(a, b string) int { return strings.Compare(a+"/", b+"/") })
	return collections, err
}

// ReposWith returns up to limit served accounts after after that have the collection.
func (ix *Index) ReposWith(collection syntax.NSID, after syntax.DID, limit int) (dids []syntax.DID, err error) {
	err = ix.view(func(tx *kv.Tx) error {
		prefix := memberSpace.number(ix.collectionNumber(tx, string(collection)))
		for key := range tx.Scan(prefix, successor(append(slices.Clone(prefix), after...))) {
			if len(dids) == limit {
				break
			}
			if r, err := ix.served(tx, syntax.DID(key[len(prefix):])); err == nil {
				dids = append(dids, r.did)
			}
		}
		return nil
	})
	return dids, err
}

// DIDs returns up to limit accounts after after of which the index knows.
func (ix *Index) DIDs(after syntax.DID, limit int) (dids []syntax.DID, err error) {
	err = ix.view(func(tx *kv.Tx) error {
		for key := range tx.Scan(repoSpace.all(), successor(repoSpace.did(after))) {
			r, err := loadRepo(tx, syntax.DID(key[1:]))
			if err != nil || len(dids) == limit {
				return err
			}
			if r.known() {
				dids = append(dids, r.did)
			}
		}
		return nil
	})
	return dids, err
}

// Describe adds what the index knows of an account, and reports whether it knows any.
func (ix *Index) Describe(out *api.Repo) (known bool, err error) {
	var r repo
	err = ix.view(func(tx *kv.Tx) (err error) {
		r, err = loadRepo(tx, syntax.DID(out.DID))
		return err
	})
	if err != nil || !r.known() {
		return false, err
	}
	out.Tracked = r.tracked
	out.Index = &api.RepoIndex{State: ix.stateOf(&r), Rev: string(r.rev), Records: r.records, Attempts: r.attempts}
	if string(r.head) > out.Rev {
		out.Rev, out.Data = string(r.head), r.data.String()
	}
	if r.tracked && r.Inactive && out.Status == api.StatusActive {
		out.Status = api.StatusName(false, r.Status)
	}
	if r.failure.Reason != "" && (out.LastRejection == nil || out.LastRejection.At <= r.failure.At) {
		out.LastRejection = &r.failure
	}
	return true, nil
}

func (ix *Index) stateOf(r *repo) string {
	_, fetching := ix.fetching.Load(r.did)
	switch {
	case r.unwanted():
		return "untracked"
	case r.Inactive:
		return "inactive"
	case !r.stale() && r.tracked:
		return "synced"
	case r.partial:
		return "partial"
	case fetching:
		return "fetching"
	case r.lane.Class == Audit:
		return "failed"
	}
	return "queued"
}
