// Package identities stores resolved DIDs, so that a restart looks none up again.
package identities

import (
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/overlay"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const bucket store.Bucket = "identities"

// Cache holds resolved identities. They reach the database with each checkpoint.
type Cache struct {
	*overlay.Bucket
}

// New returns the cache that is stored in db.
func New(db *store.DB) Cache { return Cache{overlay.New(db, bucket)} }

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
	return codec.Writer{}.Bytes(id.Key).Flags(id.PDS.TLS).Text(id.PDS.Host).Text(id.PDS.Prefix).
		Text(id.Handle).Int(id.Resolved.Unix())
}

func decode(raw []byte) (identity.Identity, error) {
	r := codec.NewReader(raw)
	id := identity.Identity{Key: append(verify.Key(nil), r.Bytes()...)}
	r.Flags(&id.PDS.TLS)
	id.PDS.Host, id.PDS.Prefix, id.Handle = r.Text(), r.Text(), r.Text()
	id.Resolved = time.Unix(r.Int(), 0)
	return id, r.Err()
}
