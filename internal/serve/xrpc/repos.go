package xrpc

import (
	"errors"
	"net/http"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

func (c *call) listRepos() error {
	after, limit, err := c.page(500, 1000)
	if err != nil {
		return err
	}
	return inTurn(c, func() (api.RepoPage, error) { return repoPage(c.engine.Journal.Accounts, syntax.DID(after), limit) })
}

func repoPage(accounts *account.Table, after syntax.DID, limit int) (api.RepoPage, error) {
	page := api.RepoPage{Repos: []api.ListedRepo{}}
	// An account with no commit yet is left out, so a page may need a second look.
	for last, rounds := after, 0; rounds < 10; rounds++ {
		dids, err := accounts.DIDs(last, limit+1)
		if err != nil {
			return page, err
		}
		for _, did := range dids {
			a, err := accounts.Get(did)
			if err != nil {
				return page, err
			}
			if a.Rev != "" {
				if len(page.Repos) == limit {
					return page, nil
				}
				s := a.Standing()
				page.Repos = append(page.Repos, api.ListedRepo{DID: string(did), Head: a.Head.String(), Rev: string(a.Rev), Active: new(!s.Inactive), Status: s.Status})
			}
			last, page.Cursor = did, cursorAfter(did)
		}
		if len(dids) <= limit {
			page.Cursor = ""
			break
		}
	}
	return page, nil
}

// account returns the account that the did parameter names.
func (c *call) account() (syntax.DID, account.Account, error) {
	did, err := httpio.DID("did", c.Query.Get("did"))
	if err != nil {
		return "", account.Account{}, err
	}
	a, err := c.engine.Journal.Accounts.Get(did)
	if err == nil && !a.Known {
		err = repoNotFound(did)
	}
	return did, a, err
}

func (c *call) activeAccount() (syntax.DID, account.Account, error) {
	did, a, err := c.account()
	if s := a.Standing(); err == nil && s.Inactive {
		err = api.RepoError(string(did), s.Status)
	}
	return did, a, err
}

func repoNotFound(did syntax.DID) error {
	return api.Errorf(http.StatusNotFound, "RepoNotFound", "this relay has no repository for %s", did)
}

func (c *call) getRepoStatus() error {
	did, a, err := c.account()
	if err != nil {
		return err
	}
	s := a.Standing()
	status := api.RepoStatus{DID: string(did), Active: !s.Inactive, Status: s.Status}
	if status.Active {
		status.Rev = string(a.Rev)
	}
	return httpio.OK(c.W, status)
}

func (c *call) getLatestCommit() error {
	did, a, err := c.activeAccount()
	if err != nil {
		return err
	}
	if a.Rev == "" {
		return repoNotFound(did)
	}
	return httpio.OK(c.W, struct {
		CID string `json:"cid"`
		Rev string `json:"rev"`
	}{a.Head.String(), string(a.Rev)})
}

func (c *call) getRepo() error {
	did, _, err := c.activeAccount()
	if err != nil {
		return err
	}
	id, err := c.identity(did)
	if err != nil {
		return err
	}
	if id.PDS.Host == "" {
		return repoNotFound(did)
	}
	target := outbound.RepoURL(id.PDS, did)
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
		return id, api.Errorf(http.StatusBadGateway, "UpstreamFailure", "%s cannot be resolved at present", did)
	}
	return id, nil
}
