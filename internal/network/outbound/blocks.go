package outbound

import (
	"net/url"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// MaxBlocksAsked keeps a request line below the 8 KB that common proxies allow.
const MaxBlocksAsked = 100

// BlocksURL is where a PDS serves some blocks of an account's repository.
func BlocksURL(pds endpoint.Endpoint, did syntax.DID, blocks ...car.CID) string {
	params := url.Values{"did": {string(did)}}
	for _, c := range blocks {
		params.Add("cids", c.String())
	}
	return pds.XRPC("com.atproto.sync.getBlocks", params)
}

// ProofURL is where a PDS serves an account's commit, and the nodes on the way to a key that need not exist.
func ProofURL(pds endpoint.Endpoint, did syntax.DID, collection, rkey string) string {
	return pds.XRPC("com.atproto.sync.getRecord", url.Values{"did": {string(did)}, "collection": {collection}, "rkey": {rkey}})
}
