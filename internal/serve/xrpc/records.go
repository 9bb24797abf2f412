package xrpc

import (
	"cmp"
	"net/http"
	"strings"

	indigo "github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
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
func (c *call) indexedRepo(ix *index.Index, name, value string) (syntax.DID, error) {
	did, err := c.identify(name, value)
	if err != nil {
		return "", err
	}
	if state := ix.Incomplete(did); state != "" {
		c.W.Header().Set("Hydrant-Repo-State", state)
	}
	return did, nil
}

func (c *call) repoAndCollection(ix *index.Index, name string) (syntax.DID, syntax.NSID, error) {
	did, err := c.indexedRepo(ix, name, c.Query.Get(name))
	if err != nil {
		return "", "", err
	}
	collection, err := c.collection()
	return did, collection, err
}

func (c *call) getRecord(ix *index.Index) error {
	did, collection, err := c.repoAndCollection(ix, "repo")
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
	did, collection, err := c.repoAndCollection(ix, "repo")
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

func (c *call) getRecordByURI(ix *index.Index) error {
	uri, err := syntax.ParseATURI(strings.TrimSpace(c.Query.Get("at_uri")))
	if err != nil || uri.RecordKey() == "" {
		return api.Invalid("at_uri must be the AT URI of a record, not %.80q", c.Query.Get("at_uri"))
	}
	did, err := c.indexedRepo(ix, "the authority of at_uri", uri.Authority().String())
	if err != nil {
		return err
	}
	record, err := ix.GetRecord(did, uri.Collection(), uri.RecordKey(), c.Query.Get("cid"))
	if err != nil {
		return err
	}
	return httpio.OK(c.W, record)
}

func (c *call) countRecords(ix *index.Index) error {
	did, collection, err := c.repoAndCollection(ix, "identifier")
	if err != nil {
		return err
	}
	count, err := ix.CountRecords(did, collection)
	if err != nil {
		return err
	}
	return httpio.OK(c.W, struct {
		Count int64 `json:"count"`
	}{count})
}

// description is what both kinds of describeRepo tell.
type description struct {
	identity.Identity
	did         syntax.DID
	collections []string
	// verified is the handle if it has been checked both ways, and otherwise handle.invalid.
	verified syntax.Handle
}

func (c *call) describe(ix *index.Index, name string) (d description, err error) {
	if d.did, err = c.indexedRepo(ix, name, c.Query.Get(name)); err != nil {
		return d, err
	}
	if d.collections, err = ix.Collections(d.did); err != nil {
		return d, err
	}
	if d.Identity, err = c.identity(d.did); err == nil {
		d.verified = c.verifiedHandle(d.did)
	}
	return d, err
}

func (c *call) describeRepo(ix *index.Index) error {
	d, err := c.describe(ix, "repo")
	if err != nil {
		return err
	}
	return httpio.OK(c.W, struct {
		Handle          string             `json:"handle"`
		DID             syntax.DID         `json:"did"`
		Document        indigo.DIDDocument `json:"didDoc"`
		Collections     []string           `json:"collections"`
		HandleIsCorrect bool               `json:"handleIsCorrect"`
	}{cmp.Or(d.Handle, string(syntax.HandleInvalid)), d.did, d.Document(d.did), d.collections, d.verified != syntax.HandleInvalid})
}

// describeMiniRepo is hydrant's describeRepo.
func (c *call) describeMiniRepo(ix *index.Index) error {
	d, err := c.describe(ix, "identifier")
	if err != nil {
		return err
	}
	d.Handle = string(d.verified)
	doc, err := newMiniDoc(d.did, &d.Identity)
	if err != nil {
		return err
	}
	return httpio.OK(c.W, struct {
		miniDoc
		Collections []string `json:"collections"`
	}{doc, d.collections})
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
