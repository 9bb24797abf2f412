package index

import (
	"bytes"
	"encoding/json"
	"net/http"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/store"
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

// served returns the error for an account whose records are not served.
func (ix *Index) served(tx *store.Tx, did syntax.DID) error {
	r, err := loadRepo(tx, did)
	switch {
	case err != nil:
		return err
	case ix.deps.Accounts.IsTakenDown(did):
		return api.RepoError(string(did), api.StatusTakenDown)
	case r.tracked && r.Inactive:
		return api.RepoError(string(did), r.Status)
	case !r.tracked:
		return api.RepoError(string(did), "not in this index")
	case r.rev == "":
		return api.RepoError(string(did), "not fetched yet")
	}
	return nil
}

func (ix *Index) viewRepo(did syntax.DID, read func(*store.Tx) error) error {
	return ix.deps.DB.View(func(tx *store.Tx) error {
		if err := ix.served(tx, did); err != nil {
			return err
		}
		return read(tx)
	})
}

func serveRecord(key, raw []byte) (Record, error) {
	rec, err := decodeRecord(raw)
	if err != nil {
		return Record{}, err
	}
	value, err := dagcbor.AppendJSON(nil, rec.cbor)
	return Record{URI: "at://" + string(bytes.Replace(key, []byte{0}, []byte{'/'}, 1)), CID: rec.cid.String(), Value: value}, err
}

// GetRecord returns one record. If cid is given, the record must have it.
func (ix *Index) GetRecord(did syntax.DID, collection syntax.NSID, rkey syntax.RecordKey, cid string) (rec Record, err error) {
	key := joinKey(did, string(collection)+"/"+string(rkey))
	err = ix.viewRepo(did, func(tx *store.Tx) (err error) {
		if raw := tx.Get(recordsBucket, key); raw != nil {
			if rec, err = serveRecord(key, raw); err != nil || cid == "" || cid == rec.CID {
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
	prefix := joinKey(did, collection+"/")
	err := ix.viewRepo(did, func(tx *store.Tx) error {
		at := append(bytes.Clone(prefix), cursor...)
		scan := tx.ScanBack(recordsBucket, prefix, at)
		if reverse {
			scan = tx.Scan(recordsBucket, prefix, append(at, 0))
		} else if cursor == "" {
			scan = tx.ScanBack(recordsBucket, prefix, append(at, 0xff))
		}
		size, last := 0, ""
		for key, raw := range scan {
			if len(page.Records) == limit || size > maxPageBytes {
				page.Cursor = last
				break
			}
			rec, err := serveRecord(key, raw)
			if err != nil {
				return err
			}
			page.Records, size, last = append(page.Records, rec), size+len(rec.Value), string(key[len(prefix):])
		}
		return nil
	})
	return page, err
}

// Collections returns the collections of which the index holds a record for the account.
func (ix *Index) Collections(did syntax.DID) ([]string, error) {
	collections, prefix := []string{}, joinKey(did, "")
	err := ix.viewRepo(did, func(tx *store.Tx) error {
		for from := prefix; from != nil; {
			scan := tx.Scan(recordsBucket, prefix, from)
			from = nil
			for key := range scan {
				collection, _, _ := bytes.Cut(key[len(prefix):], []byte{'/'})
				collections = append(collections, string(collection))
				from = joinKey(did, string(collection)+"/\xff")
				break
			}
		}
		return nil
	})
	return collections, err
}

// ReposWith returns up to limit served accounts after after that have the collection.
func (ix *Index) ReposWith(collection syntax.NSID, after syntax.DID, limit int) (dids []syntax.DID, err error) {
	prefix := joinKey(collection, "")
	err = ix.deps.DB.View(func(tx *store.Tx) error {
		for key := range tx.Scan(collectionsBucket, prefix, append(joinKey(collection, after), 0)) {
			if len(dids) == limit {
				break
			}
			if did := syntax.DID(key[len(prefix):]); ix.served(tx, did) == nil {
				dids = append(dids, did)
			}
		}
		return nil
	})
	return dids, err
}

func listRepos(tx *store.Tx, after syntax.DID, limit int) (dids []syntax.DID) {
	for key := range tx.Scan(reposBucket, nil, joinKey(after, "")) {
		if len(dids) == limit {
			break
		}
		dids = append(dids, syntax.DID(key))
	}
	return dids
}

// DIDs returns up to limit accounts after after of which the index knows.
func (ix *Index) DIDs(after syntax.DID, limit int) (dids []syntax.DID, err error) {
	err = ix.deps.DB.View(func(tx *store.Tx) error { dids = listRepos(tx, after, limit); return nil })
	return dids, err
}

// Describe adds what the index knows of an account, and reports whether it knows any.
func (ix *Index) Describe(out *api.Repo) (known bool, err error) {
	var r repo
	err = ix.deps.DB.View(func(tx *store.Tx) (err error) {
		r, err = loadRepo(tx, syntax.DID(out.DID))
		return err
	})
	if err != nil || r == (repo{did: r.did}) {
		return false, err
	}
	out.Tracked = r.tracked
	out.Index = &api.RepoIndex{State: ix.stateOf(&r), Rev: string(r.rev), Records: r.records, Attempts: r.attempts}
	if string(r.rev) > out.Rev {
		out.Rev, out.Data = string(r.rev), r.data.String()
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
	case !r.tracked && !r.unchecked:
		return "untracked"
	case r.Inactive:
		return "inactive"
	case !r.stale && r.tracked:
		return "synced"
	case fetching:
		return "fetching"
	case r.class == Audit:
		return "failed"
	}
	return "queued"
}
