package xrpc

import (
	"cmp"
	"net/http"

	indigo "github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
)

// indexed makes a route of a method that needs the index.
func indexed(serve func(*call, *index.Index) error) func(*call) error {
	return func(c *call) error {
		ix, _ := c.engine.Index()
		if ix == nil {
			return api.Errorf(http.StatusNotImplemented, "MethodNotImplemented", "this server keeps no index")
		}
		return serve(c, ix)
	}
}

func (c *call) changes(ix *index.Index) error { return c.engine.Streams.Changes(&c.Request, ix) }

func (c *call) collection() (syntax.NSID, error) {
	collection, err := syntax.ParseNSID(c.Query.Get("collection"))
	if err != nil {
		return "", api.Invalid("collection must be an NSID")
	}
	return collection, nil
}

// indexedRepo returns the account that is asked about, and says in a header if the index may not have all of it.
func (c *call) indexedRepo(ix *index.Index) (syntax.DID, error) {
	did, err := httpio.DID("repo", c.Query.Get("repo"))
	if err != nil {
		return "", err
	}
	if state := ix.Incomplete(did); state != "" {
		c.W.Header().Set("Hydrant-Repo-State", state)
	}
	return did, nil
}

func (c *call) repoAndCollection(ix *index.Index) (syntax.DID, syntax.NSID, error) {
	did, err := c.indexedRepo(ix)
	if err != nil {
		return "", "", err
	}
	collection, err := c.collection()
	return did, collection, err
}

func (c *call) getRecord(ix *index.Index) error {
	did, collection, err := c.repoAndCollection(ix)
	if err != nil {
		return err
	}
	rkey, err := syntax.ParseRecordKey(c.Query.Get("rkey"))
	if err != nil {
		return api.Invalid("rkey must be a record key")
	}
	record, err := ix.GetRecord(did, collection, rkey, c.Query.Get("cid"))
	if err != nil {
		return err
	}
	return httpio.OK(c.W, record)
}

func (c *call) listRecords(ix *index.Index) error {
	did, collection, err := c.repoAndCollection(ix)
	if err != nil {
		return err
	}
	limit, err := httpio.Limit(c.Query, 50, 100)
	if err != nil {
		return err
	}
	reverse, err := httpio.Bool(c.Query, "reverse")
	if err != nil {
		return err
	}
	page, err := ix.ListRecords(did, collection, c.Query.Get("cursor"), limit, reverse != nil && *reverse)
	if err != nil {
		return err
	}
	return httpio.OK(c.W, page)
}

func (c *call) describeRepo(ix *index.Index) error {
	did, err := c.indexedRepo(ix)
	if err != nil {
		return err
	}
	collections, err := ix.Collections(did)
	if err != nil {
		return err
	}
	id, err := c.identity(did)
	if err != nil {
		return err
	}
	return httpio.OK(c.W, struct {
		Handle      string             `json:"handle"`
		DID         string             `json:"did"`
		Document    indigo.DIDDocument `json:"didDoc"`
		Collections []string           `json:"collections"`
		// Handles are not resolved here, so none is vouched for.
		HandleIsCorrect bool `json:"handleIsCorrect"`
	}{Handle: cmp.Or(id.Handle, string(syntax.HandleInvalid)), DID: string(did), Document: id.Document(did), Collections: collections})
}

func (c *call) listReposByCollection(ix *index.Index) error {
	collection, err := c.collection()
	if err != nil {
		return err
	}
	after, limit, err := c.page(500, 2000)
	if err != nil {
		return err
	}
	dids, err := ix.ReposWith(collection, syntax.DID(after), limit+1)
	if err != nil {
		return err
	}
	page := api.RepoPage{Repos: []api.ListedRepo{}}
	if len(dids) > limit {
		dids, page.Cursor = dids[:limit], cursorAfter(dids[limit-1])
	}
	for _, did := range dids {
		page.Repos = append(page.Repos, api.ListedRepo{DID: string(did)})
	}
	return httpio.OK(c.W, page)
}
