package identity

import (
	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/overlay"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const bucket store.Bucket = "identities"

// Cache holds resolved identities. They reach the database with each checkpoint.
type Cache struct {
	*overlay.Bucket
}

// NewCache returns the cache that is stored in db.
func NewCache(db *store.DB) Cache { return Cache{overlay.New(db, bucket)} }

// Get returns an identity of any age.
func (c Cache) Get(did syntax.DID) (id Identity, ok bool) {
	err := c.Read(string(did), func(raw []byte) (err error) {
		id, err = decode(raw)
		ok = true
		return err
	})
	return id, ok && err == nil
}

// Put stores an identity.
func (c Cache) Put(did syntax.DID, id Identity) { c.Set(string(did), id.encode()) }

// Forget removes an identity, so that its next use resolves it.
func (c Cache) Forget(did syntax.DID) { c.Set(string(did), nil) }
