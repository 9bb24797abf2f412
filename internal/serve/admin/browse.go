package admin

import (
	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
)

// These routes let the dashboard read the index, whose public routes may be on another site, or on none.

func (c *call) getCollections() error {
	limit, err := httpio.Limit(c.query, 100, 1000)
	if err != nil {
		return err
	}
	did, err := c.optionalDID("did")
	if err != nil {
		return err
	}
	var census api.Census
	if did == "" {
		census, err = c.engine.Census.Largest(c.index, limit)
	} else {
		census, err = c.index.CensusOf(did, limit)
	}
	if err != nil {
		return err
	}
	return httpio.OK(c.w, census)
}

type accountPage struct {
	api.Paged
	DIDs []syntax.DID `json:"dids"`
}

func (c *call) getCollectionAccounts() error {
	collection, limit, err := c.collectionPage(1000)
	if err != nil {
		return err
	}
	after, err := c.optionalDID("cursor")
	if err != nil {
		return err
	}
	dids, err := c.index.ReposWith(collection, after, limit+1)
	if err != nil {
		return err
	}
	page := accountPage{DIDs: append([]syntax.DID{}, dids[:min(limit, len(dids))]...)}
	if len(dids) > limit {
		page.Cursor = string(dids[limit-1])
	}
	return httpio.OK(c.w, page)
}

func (c *call) getRecords() error {
	collection, limit, err := c.collectionPage(100)
	if err != nil {
		return err
	}
	did, err := httpio.DID("did", c.query.Get("did"))
	if err != nil {
		return err
	}
	page, err := c.index.ListRecords(did, collection, c.query.Get("cursor"), limit, false)
	if err != nil {
		return err
	}
	return httpio.OK(c.w, page)
}

func (c *call) collectionPage(most int) (collection syntax.NSID, limit int, err error) {
	if collection, err = syntax.ParseNSID(c.query.Get("collection")); err != nil {
		return "", 0, api.Invalid("collection must be an NSID, such as app.bsky.feed.post, not %.80q", c.query.Get("collection"))
	}
	limit, err = httpio.Limit(c.query, 50, most)
	return collection, limit, err
}

func (c *call) optionalDID(name string) (syntax.DID, error) {
	if c.query.Get(name) == "" {
		return "", nil
	}
	return httpio.DID(name, c.query.Get(name))
}
