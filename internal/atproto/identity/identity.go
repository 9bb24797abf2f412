// Package identity holds what a relay needs of a DID document.
package identity

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"time"

	indigo "github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
)

// maxAge is how long a resolved identity is used without trying to renew it.
const maxAge = 24 * time.Hour

// Identity is what the relay needs of a DID document. A part that the document
// lacks, or has in an unusable form, is zero.
type Identity struct {
	Key verify.Key
	PDS endpoint.Endpoint
	// Handle is the one that the document claims. It is not checked against DNS.
	Handle string
	// Resolved is when the look-up began.
	Resolved time.Time
}

// Expired reports whether the identity is due to be renewed.
func (id *Identity) Expired(now time.Time) bool { return now.Sub(id.Resolved) > maxAge }

// Digest differs between two identities whose key, PDS or handle do. It is never zero.
func (id *Identity) Digest() uint32 {
	sum := sha256.Sum256(fmt.Appendf(nil, "%x %s %s", []byte(id.Key), id.PDS, id.Handle))
	return binary.BigEndian.Uint32(sum[:]) | 1
}

// Document returns a DID document with the parts that are kept.
func (id *Identity) Document(did syntax.DID) indigo.DIDDocument {
	doc := indigo.DIDDocument{DID: did}
	if id.Handle != "" {
		doc.AlsoKnownAs = []string{"at://" + id.Handle}
	}
	if key := id.Key.Multibase(); key != "" {
		doc.VerificationMethod = []indigo.DocVerificationMethod{{ID: string(did) + "#atproto", Type: "Multikey", Controller: string(did), PublicKeyMultibase: key}}
	}
	if id.PDS.Host != "" {
		doc.Service = []indigo.DocService{{ID: "#atproto_pds", Type: "AtprotoPersonalDataServer", ServiceEndpoint: id.PDS.HTTP()}}
	}
	return doc
}

// FromDocument takes the usable parts of a document.
func FromDocument(doc *indigo.DIDDocument) Identity {
	parsed := indigo.ParseIdentity(doc)
	var id Identity
	if pub, err := parsed.PublicKey(); err == nil {
		id.Key, _ = verify.NewKey(pub)
	}
	id.PDS, _ = endpoint.Parse(parsed.PDSEndpoint())
	if handle, err := parsed.DeclaredHandle(); err == nil {
		id.Handle = string(handle)
	}
	return id
}
