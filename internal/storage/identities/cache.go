// Package identities stores resolved DIDs, so that a restart looks none up again.
package identities

import (
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/didrows"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/overlay"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// commonDomain ends nearly every handle.
const commonDomain = ".bsky.social"

// Cache holds resolved identities. They reach the database with each checkpoint.
type Cache struct {
	*overlay.Bucket
}

// New returns the cache that is stored in db.
func New(db *store.DB, rows didrows.Column) Cache { return Cache{overlay.Over(db, rows)} }

// Get returns an identity of any age.
func (c Cache) Get(did syntax.DID) (id identity.Identity, ok bool) {
	err := c.Read(string(did), func(raw []byte) (err error) {
		id, err = decode(raw)
		ok = true
		return err
	})
	return id, ok && err == nil
}

// Put stores an identity.
func (c Cache) Put(did syntax.DID, id identity.Identity) { c.Set(string(did), encode(&id)) }

// Forget removes an identity, so that its next use resolves it.
func (c Cache) Forget(did syntax.DID) { c.Set(string(did), nil) }

func encode(id *identity.Identity) []byte {
	handle, common := strings.CutSuffix(id.Handle, commonDomain)
	return didrows.Named([]byte(id.PDS.Host), 160).Flags(id.PDS.TLS, common).Bytes(id.Key).Text(id.PDS.Prefix).Text(handle).Int(id.Resolved.Unix())
}

func decode(raw []byte) (id identity.Identity, err error) {
	var common bool
	host, r, current := didrows.ReadNamed(raw)
	if current {
		r.Flags(&id.PDS.TLS, &common)
		id.Key = append(id.Key, r.Bytes()...)
	} else { // format version 1
		id.Key = append(id.Key, r.Bytes()...)
		r.Flags(&id.PDS.TLS)
		host = r.Bytes()
	}
	if id.PDS.Host, id.PDS.Prefix, id.Handle = string(host), r.Text(), r.Text(); common {
		id.Handle += commonDomain
	}
	id.Resolved = time.Unix(r.Int(), 0)
	return id, r.Err()
}
