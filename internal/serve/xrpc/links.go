package xrpc

import (
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/backlink"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
)

const (
	linksPrefix = "/xrpc/blue.microcosm.links."

	linksPerPage, maxLinksPerPage = 100, 1000
	maxLinkDIDs                   = 100
)

// subject reads what is linked to. With resolve_handles, a handle stands for its DID, alone or in an AT URI.
func (c *call) subject() (backlink.Subject, error) {
	text := strings.TrimSpace(c.Query.Get("subject"))
	rest, isURI := strings.CutPrefix(text, "at://")
	authority, _, hasPath := strings.Cut(rest, "/")
	if handle, err := syntax.ParseHandle(authority); err == nil && (isURI || !hasPath) && c.engine.Handles() != nil {
		did, err := c.identify("subject", string(handle))
		if err != nil {
			return backlink.Subject{}, err
		}
		text = strings.TrimSuffix(text, rest) + string(did) + rest[len(authority):]
	}
	subject, ok := backlink.ParseSubject([]byte(text))
	if !ok {
		return subject, api.Invalid("subject must be an AT URI, a DID or a URL of at most %d bytes, not %.80q", backlink.MaxSubject, text)
	}
	return subject, nil
}

func (c *call) linkQuery() (q index.LinkQuery, err error) {
	if source := strings.TrimSpace(c.Query.Get("source")); source != "" {
		collection, path, _ := strings.Cut(source, ":")
		if q.Collection, err = syntax.ParseNSID(collection); err != nil {
			return q, api.Invalid("source must be COLLECTION or COLLECTION:PATH, such as app.bsky.feed.like:subject.uri, not %.80q", source)
		}
		q.Path = path
	}
	if len(c.Query["did"]) > maxLinkDIDs {
		return q, api.Invalid("did may be given at most %d times", maxLinkDIDs)
	}
	for _, value := range c.Query["did"] {
		did, err := c.identify("did", value)
		if err != nil {
			return q, err
		}
		q.DIDs = append(q.DIDs, did)
	}
	q.Subject, err = c.subject()
	return q, err
}

// linkCursor is null after the last page.
func linkCursor(key string) *string {
	if key == "" {
		return nil
	}
	return new(cursorAfter(key))
}

func (c *call) getBacklinksCount(ix *index.Index) error {
	q, err := c.linkQuery()
	if err != nil {
		return err
	}
	total, err := ix.CountLinks(q)
	if err != nil {
		return err
	}
	return httpio.OK(c.W, api.BacklinksCount{LinkTotal: api.LinkTotal{Total: total.Links, Incomplete: total.Incomplete}, Count: total.Links})
}

func (c *call) getBacklinks(ix *index.Index) error {
	cursor, limit, err := c.page(linksPerPage, maxLinksPerPage)
	if err != nil {
		return err
	}
	reverse, err := httpio.Bool(c.Query, "reverse")
	if err != nil {
		return err
	}
	q, err := c.linkQuery()
	if err != nil {
		return err
	}
	return linkPage(c, limit, func() (api.Backlinks, error) {
		page, err := ix.Links(q, cursor, limit, reverse != nil && *reverse)
		out := api.Backlinks{
			LinkTotal: api.LinkTotal{Total: page.Links, Incomplete: page.Incomplete}, Cursor: linkCursor(page.Cursor),
			Records: []api.LinkingRecord{}, Backlinks: []api.StrongRef{},
		}
		for _, l := range page.Items {
			out.Records = append(out.Records, api.LinkingRecord{DID: string(l.DID), Collection: l.Collection, RKey: l.RKey})
			out.Backlinks = append(out.Backlinks, api.StrongRef{URI: "at://" + string(l.DID) + "/" + l.Collection + "/" + l.RKey, CID: l.CID})
		}
		return out, err
	})
}

func (c *call) getBacklinkDIDs(ix *index.Index) error {
	cursor, limit, err := c.page(linksPerPage, maxLinksPerPage)
	if err != nil {
		return err
	}
	if c.Query.Has("did") {
		return api.Invalid("getBacklinkDids takes no did; getBacklinks does")
	}
	q, err := c.linkQuery()
	if err != nil {
		return err
	}
	if q.Path == "" {
		return api.Invalid("source must be COLLECTION:PATH, such as app.bsky.feed.like:subject.uri")
	}
	return linkPage(c, limit, func() (api.BacklinkDIDs, error) {
		page, err := ix.LinkingDIDs(q, cursor, limit)
		out := api.BacklinkDIDs{LinkTotal: api.LinkTotal{Total: page.Accounts, Incomplete: page.Incomplete}, DIDs: []string{}, Cursor: linkCursor(page.Cursor)}
		for _, did := range page.Items {
			out.DIDs = append(out.DIDs, string(did))
		}
		return out, err
	})
}

// linkPage answers with a page. One that is longer than usual waits for its turn among the listings.
func linkPage[Page any](c *call, limit int, build func() (Page, error)) error {
	if limit > linksPerPage {
		return inTurn(c, build)
	}
	page, err := build()
	if err != nil {
		return err
	}
	return httpio.OK(c.W, page)
}
