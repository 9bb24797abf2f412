package index

import (
	"bytes"
	"context"
	"fmt"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// Version 1 kept the whole index in the database.
const (
	v1States store.Table[v1Index] = "index_state"
	// Keyed by DID.
	v1Repos     store.Bucket = "index_repos"
	v1Republish store.Bucket = "index_republish"
	// Keyed by DID, NUL, path.
	v1Records store.Bucket = "index_records"
	// Keyed by id.
	v1Events store.Bucket = "index_events"
)

// v1Buckets starts with the one that says that there is something to migrate.
var v1Buckets = []store.Bucket{store.Bucket(v1States), v1Repos, v1Republish, v1Records, v1Events, "index_collections", "index_queue", "index_held"}

type v1Index struct {
	Position int64  `json:"position"`
	LastID   int64  `json:"last_id"`
	Records  int64  `json:"records"`
	Sweep    *sweep `json:"sweep"`

	filter filterSpec
}

func loadV1(db *store.DB) (old v1Index, found bool, err error) {
	err = db.View(func(tx *store.Tx) (err error) {
		if old, found, err = v1States.Get(tx, "state"); err != nil {
			return err
		}
		stored, _, err := filters.Get(tx, filterKey)
		old.filter = stored.filterSpec
		return err
	})
	return old, found, err
}

func loadV1Repo(db *store.DB, did syntax.DID) (r repo, err error) {
	err = db.View(func(tx *store.Tx) (err error) {
		if raw := tx.Get(v1Repos, []byte(did)); raw != nil {
			r, err = decodeV1Repo(did, raw)
		}
		return err
	})
	return r, err
}

// decodeV1Repo leaves out what follows from the records.
func decodeV1Repo(did syntax.DID, raw []byte) (repo, error) {
	var isPinned, isDismissed bool
	r, in := repo{did: did}, codec.NewReader(raw)
	in.Flags(&r.tracked, &isPinned, &isDismissed, &r.unchecked, &r.refetch, &r.Inactive)
	r.Status, r.rev, r.data = in.Text(), syntax.TID(in.Text()), car.FromBytes(in.Bytes())
	r.head, r.readable = r.rev, r.rev != ""
	if shown := syntax.TID(in.Text()); shown > r.rev {
		r.jump(shown, car.CID{}) // past the commits that were held for after a download
	}
	_, _, _ = in.Int(), in.Int(), in.Int()
	r.identityID, r.accountID, r.ticket = in.Int(), in.Int(), in.Int()
	r.lane.Class, r.dueMS, r.attempts = Class(in.Uint()%classes), in.Int(), in.Int()
	r.failure = api.Rejection{At: in.Int(), Reason: in.Text(), Detail: in.Text(), Source: in.Text()}
	if isPinned {
		r.choice = pinned
	} else if isDismissed {
		r.choice = dismissed
	}
	if in.Err() != nil {
		return r, fmt.Errorf("reading the version 1 state of %s: %w", did, in.Err())
	}
	return r, nil
}

type v1Record struct {
	did              syntax.DID
	collection, rkey string
	record
}

func decodeV1Record(key, raw []byte) (r v1Record, err error) {
	did, path, _ := bytes.Cut(key, []byte{0})
	r.did = syntax.DID(did)
	r.collection, r.rkey, _ = strings.Cut(string(path), "/")
	in := codec.NewReader(raw)
	r.eventID = in.Int()
	in.Flags(&r.live, &r.update)
	r.rev = syntax.TID(in.Text())
	cid := car.FromBytes(in.Bytes())
	r.content = contentOf(cid, in.Rest())
	return r, in.Err()
}

type v1Event struct {
	id   int64
	kind eventKind
	did  syntax.DID
	// text is a path, a handle or a status.
	text string
	flag bool
	rev  syntax.TID
}

func decodeV1Event(key, raw []byte) (v1Event, error) {
	in := codec.NewReader(raw)
	e := v1Event{id: int64(codec.KeyValue(key)), kind: eventKind(in.Uint()), did: syntax.DID(in.Text()), text: in.Text()}
	in.Flags(&e.flag)
	e.rev = syntax.TID(in.Text())
	return e, in.Err()
}

// dropV1 frees the pages of a version 1 index that has been migrated.
func (ix *Index) dropV1(ctx context.Context) error {
	for _, bucket := range v1Buckets {
		found := false
		err := ix.deps.DB.View(func(tx *store.Tx) error { found = tx.Has(bucket); return ctx.Err() })
		if err == nil && found {
			if err = ix.store.Sync(); err == nil {
				err = ix.deps.DB.Update(func(tx *store.Tx) error { tx.Drop(bucket); return nil })
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}
