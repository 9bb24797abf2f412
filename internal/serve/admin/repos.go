package admin

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
)

type didInput struct {
	DID string `json:"did"`
}

func (c *call) getTakedowns() error {
	return httpio.OK(c.w, append([]syntax.DID{}, c.engine.Journal.Accounts.AllTakenDown()...))
}

func (c *call) changeTakedown() error {
	in, err := input[didInput](c)
	if err != nil {
		return err
	}
	did, err := httpio.DID("did", in.DID)
	if err != nil {
		return err
	}
	return c.done(c.engine.TakeDown(c.r.Context(), did, c.r.Method == http.MethodPut))
}

// pathDID reads the DID that follows /repos/.
func (c *call) pathDID() (syntax.DID, error) {
	did, err := httpio.DID("the part after /repos/", strings.TrimSuffix(strings.TrimPrefix(strings.Trim(c.r.URL.Path, "/"), "repos/"), "/rev"))
	// A did:web with a port has %3A, which an unescaped path turns into a colon.
	if host, ok := strings.CutPrefix(string(did), "did:web:"); ok {
		did = syntax.DID("did:web:" + strings.Replace(host, ":", "%3A", 1))
	}
	return did, err
}

func (c *call) getRepo() error {
	did, err := c.pathDID()
	if err != nil {
		return err
	}
	repo, err := c.engine.FindRepo(c.r.Context(), did)
	if err != nil {
		return err
	}
	return httpio.OK(c.w, repo)
}

func (c *call) resetRev() error {
	did, err := c.pathDID()
	if err != nil {
		return err
	}
	return c.done(c.engine.ResetRev(c.r.Context(), did))
}

func (c *call) listRepos() error {
	limit, err := httpio.Limit(c.query, 100, 1000)
	if err != nil {
		return err
	}
	var after syntax.DID
	if cursor := c.query.Get("cursor"); cursor != "" {
		if after, err = httpio.DID("cursor", cursor); err != nil {
			return err
		}
	}
	repos, err := c.engine.Repos(after, limit)
	if err != nil {
		return err
	}
	return list(c, repos)
}

// list answers with NDJSON, or with an array if JSON was asked for.
func list[T any](c *call, items []T) error {
	if strings.Contains(c.r.Header.Get("Accept"), "application/json") {
		return httpio.OK(c.w, append([]T{}, items...))
	}
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	for _, item := range items {
		if err := encoder.Encode(item); err != nil {
			return err
		}
	}
	httpio.Send(c.w, http.StatusOK, "application/x-ndjson", body.Bytes())
	return nil
}

// eachRepo makes a route that acts on a list of accounts, or on none if one item is bad.
func eachRepo(act func(*index.Index, []syntax.DID) ([]syntax.DID, error)) func(*call) error {
	return func(c *call) error {
		dids, err := c.repoList()
		if err != nil {
			return err
		}
		affected, err := act(c.index, dids)
		if err != nil {
			return err
		}
		return list(c, affected)
	}
}
