package xrpc

import (
	"context"
	"errors"
	"net/http"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster/query"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
)

// acrossCluster has the routes that, with the control option, any node answers for all.
var acrossCluster = map[string]bool{
	syncPrefix + "listHosts": true, syncPrefix + "getHostStatus": true, syncPrefix + "listRepos": true,
	syncPrefix + "getRepoStatus": true, syncPrefix + "getLatestCommit": true, syncPrefix + "getRepo": true,
	syncPrefix + "requestCrawl": true,
}

func (h *Handler) answersForCluster(path string) bool {
	return acrossCluster[path] && h.engine.Clustered()
}

// asking runs a query of the engine. In a cluster that waits for other nodes, so a client may have only so many.
func asking[Result any](c *call, ask func(context.Context) (Result, error)) (none Result, _ error) {
	if c.engine.Clustered() {
		if !c.passing.enter(c.Client) {
			return none, c.tooMany()
		}
		defer c.passing.leave(c.Client)
	}
	ctx, cancel := c.context()
	defer cancel()
	return ask(ctx)
}

func (c *call) listRepos() error {
	after, limit, err := c.page(500, query.MaxPage)
	if err != nil {
		return err
	}
	return inTurn(c, func() (api.RepoPage, error) {
		return asking(c, func(ctx context.Context) (api.RepoPage, error) {
			repos, until, err := c.engine.ListRepos(ctx, after, limit)
			return api.RepoPage{Paged: api.Paged{Cursor: cursorAfter(until)}, Repos: repos}, err
		})
	})
}

// account returns the account that the did parameter names.
func (c *call) account(kind query.Kind) (syntax.DID, *query.Account, error) {
	did, err := httpio.DID("did", c.Query.Get("did"))
	if err != nil {
		return "", nil, err
	}
	a, err := asking(c, func(ctx context.Context) (*query.Account, error) { return c.engine.Account(ctx, did, kind) })
	if err == nil && a == nil {
		err = repoNotFound(did)
	}
	return did, a, err
}

func (c *call) activeAccount(kind query.Kind) (syntax.DID, *query.Account, error) {
	did, a, err := c.account(kind)
	if err == nil && a.Inactive {
		err = api.RepoError(string(did), a.Status)
	}
	return did, a, err
}

func repoNotFound(did syntax.DID) error {
	return api.Errorf(http.StatusNotFound, "RepoNotFound", "this relay has no repository for %s", did)
}

func unresolved(did syntax.DID) error {
	return api.Errorf(http.StatusBadGateway, "UpstreamFailure", "%s cannot be resolved at present", did)
}

func (c *call) getRepoStatus() error {
	did, a, err := c.account(query.OfAccount)
	if err != nil {
		return err
	}
	status := api.RepoStatus{DID: string(did), Active: !a.Inactive, Status: a.Status}
	if status.Active {
		status.Rev = a.Rev
	}
	return httpio.OK(c.W, status)
}

func (c *call) getLatestCommit() error {
	did, a, err := c.activeAccount(query.OfAccount)
	if err != nil {
		return err
	}
	if a.Rev == "" {
		return repoNotFound(did)
	}
	return httpio.OK(c.W, struct {
		CID string `json:"cid"`
		Rev string `json:"rev"`
	}{a.Head, a.Rev})
}

func (c *call) getRepo() error {
	did, a, err := c.activeAccount(query.OfLocation)
	switch {
	case err != nil:
		return err
	case a.Unresolved:
		return unresolved(did)
	case a.RepoURL == "":
		return repoNotFound(did)
	}
	target := a.RepoURL
	if since := c.Query.Get("since"); since != "" {
		if _, err := syntax.ParseTID(since); err != nil {
			return api.Invalid("since must be a rev")
		}
		target += "&since=" + since
	}
	c.W.Header().Set("Location", target)
	c.W.WriteHeader(http.StatusFound)
	return nil
}

// identity returns a known account's identity, resolving it only if none is stored.
func (c *call) identity(did syntax.DID) (identity.Identity, error) {
	if id, ok := c.engine.Resolver.Get(did); ok {
		return id, nil
	}
	ctx, cancel := c.context()
	defer cancel()
	id, err := c.engine.Resolver.Refresh(ctx, did)
	if errors.Is(err, resolver.ErrNotFound) {
		return id, repoNotFound(did)
	}
	if err != nil {
		return id, unresolved(did)
	}
	return id, nil
}
