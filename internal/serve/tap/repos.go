package tap

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
)

// maxRepoList bounds a list of accounts, at about 230,000.
const maxRepoList = 8 << 20

func (c *call) addRepos() error {
	items, err := c.repoList()
	if err != nil {
		return err
	}
	if len(items) == 0 {
		return errors.New(`the body must be {"dids": […]}, with at least one`) // Tap answers 500 too
	}
	return c.change(items, c.index.Track)
}

func (c *call) removeRepos() error {
	items, err := c.repoList()
	if err != nil {
		return err
	}
	return c.change(items, c.index.Untrack)
}

func (c *call) repoList() ([]string, error) {
	body, err := httpio.Body(c.w, c.r, maxRepoList)
	var in struct {
		DIDs []string `json:"dids"`
	}
	if err == nil && len(body) > 0 && json.Unmarshal(body, &in) != nil {
		err = api.Invalid(`the body must be {"dids": […]}, with strings in the list`)
	}
	return in.DIDs, err
}

// change skips what is no DID. Tap takes any text, so a client expects the rest of its list to count.
func (c *call) change(items []string, act func([]syntax.DID) ([]syntax.DID, error)) error {
	var dids []syntax.DID
	var refusal error
	for _, item := range items {
		if did, err := httpio.DID("each item", item); err == nil {
			dids = append(dids, did)
		} else {
			refusal = err
		}
	}
	affected, err := act(dids)
	if err != nil {
		return err
	}
	log := c.engine.Log.With(zap.String("user", c.User), zap.String("path", c.r.URL.Path))
	if refusal != nil {
		log.Warn("items that are not DIDs were skipped", zap.Int("skipped", len(items)-len(dids)), zap.Error(refusal))
	}
	log.Info("tap change", zap.Int("named", len(dids)), zap.Int("changed", len(affected)))
	c.w.WriteHeader(http.StatusOK)
	return nil
}

func (c *call) pathDID() (syntax.DID, error) {
	did, err := httpio.DID("the last part of the path", c.argument)
	// A did:web with a port has %3A, which an unescaped path turns into a colon.
	if host, ok := strings.CutPrefix(string(did), "did:web:"); ok {
		did = syntax.DID("did:web:" + strings.Replace(host, ":", "%3A", 1))
	}
	return did, err
}

func (c *call) resolve() error {
	did, err := c.pathDID()
	if err != nil {
		return err
	}
	id, err := c.engine.Identity(c.r.Context(), did)
	if errors.Is(err, resolver.ErrNotFound) {
		return api.NotFound("%s does not resolve", did)
	} else if err != nil {
		return err
	}
	return httpio.OK(c.w, id.Document(did))
}

// tapState puts an account's state in the index in Tap's words.
func tapState(r *api.RepoIndex) string {
	switch {
	case r.State == "synced" || r.State == "inactive":
		return "active"
	case r.State == "fetching":
		return "resyncing"
	case r.State != "queued" || r.Attempts > 0:
		return "error"
	case r.Rev == "":
		return "pending"
	}
	return "desynchronized"
}

type repoInfo struct {
	DID     syntax.DID    `json:"did"`
	Handle  syntax.Handle `json:"handle"`
	State   string        `json:"state"`
	Rev     string        `json:"rev"`
	Error   string        `json:"error"`
	Retries int64         `json:"retries"`
	Records int64         `json:"records"`
}

func (c *call) info() error {
	did, err := c.pathDID()
	if err != nil {
		return api.NotFound("%v", err)
	}
	repo := api.Repo{DID: string(did)}
	if _, err := c.index.Describe(&repo); err != nil {
		return err
	}
	if !repo.Tracked {
		return api.NotFound("%s is not tracked", did)
	}
	out := repoInfo{
		DID: did, Handle: syntax.HandleInvalid, State: tapState(repo.Index),
		Rev: repo.Index.Rev, Retries: repo.Index.Attempts, Records: repo.Index.Records,
	}
	if r := repo.LastRejection; r != nil && out.State == "error" {
		out.Error = r.Reason + ": " + r.Detail
	}
	if handles := c.engine.Handles(); handles != nil {
		ctx, cancel := context.WithTimeout(c.r.Context(), c.engine.Timing.Request)
		defer cancel()
		out.Handle, _ = handles.Verified(ctx, did) // the rest is of use while the domain is down
	}
	return httpio.OK(c.w, out)
}
