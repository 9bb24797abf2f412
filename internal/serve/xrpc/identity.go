package xrpc

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/handles"
)

// resolving makes a route of a method that needs resolve_handles.
func resolving(serve func(*call, *handles.Resolver) error) func(*call) error {
	return func(c *call) error {
		r := c.engine.Handles()
		if r == nil {
			return api.Errorf(http.StatusNotImplemented, "MethodNotImplemented", "this server does not resolve handles")
		}
		return serve(c, r)
	}
}

// lookUpContext leaves time for DNS, HTTPS and the directory, and bounds the wait for a turn.
func (c *call) lookUpContext() (context.Context, context.CancelFunc) {
	request, end := c.context()
	ctx, cancel := context.WithTimeout(request, 3*c.engine.Timing.Request)
	return ctx, func() { cancel(); end() }
}

// lookUpError tells a client that there is no such thing, under that name, from that it should ask again.
func lookUpError(name string, err error) error {
	detail := api.NewFailure("", err.Error()).Detail
	if errors.Is(err, handles.ErrNotFound) {
		return api.Errorf(http.StatusBadRequest, name, "%s", detail)
	}
	return api.Errorf(http.StatusBadGateway, "UpstreamFailure", "%s", detail)
}

// identifier reads a parameter that names an account: a DID, or with resolve_handles a handle.
func (c *call) identifier(name string) (syntax.DID, error) {
	return c.identify(name, c.Query.Get(name))
}

// identify is identifier for one value.
func (c *call) identify(name, value string) (syntax.DID, error) {
	value, r := strings.TrimSpace(value), c.engine.Handles()
	if r == nil || strings.HasPrefix(value, "did:") {
		return httpio.DID(name, value)
	}
	handle, err := syntax.ParseHandle(value)
	if err != nil {
		return "", api.Invalid("%s must be a DID or a handle, not %.80q", name, value)
	}
	return c.didOf(r, handle)
}

func (c *call) didOf(r *handles.Resolver, handle syntax.Handle) (syntax.DID, error) {
	ctx, cancel := c.lookUpContext()
	defer cancel()
	did, err := r.DIDOf(ctx, c.Client, handle)
	if err != nil {
		return "", lookUpError("HandleNotFound", err)
	}
	return did, nil
}

func (c *call) resolveHandle(r *handles.Resolver) error {
	handle, err := syntax.ParseHandle(strings.TrimSpace(c.Query.Get("handle")))
	if err != nil {
		return api.Invalid("handle must be a handle, not %.80q", c.Query.Get("handle"))
	}
	did, err := c.didOf(r, handle)
	if err != nil {
		return err
	}
	if c.engine.Journal.Accounts.IsTakenDown(did) {
		return api.Errorf(http.StatusBadRequest, "HandleNotFound", "the account of %s is taken down here", handle)
	}
	return httpio.OK(c.W, struct {
		DID syntax.DID `json:"did"`
	}{did})
}

// mayDescribe refuses an account that is withheld, and with an index, one that it does not hold.
func (c *call) mayDescribe(did syntax.DID) error {
	repo, err := c.engine.Repo(did)
	if _, unknown := errors.AsType[*api.Error](err); err != nil && !unknown {
		return err
	}
	if repo.Status != api.StatusActive && repo.Status != api.StatusUnknown {
		return api.RepoError(string(did), repo.Status)
	}
	if ix, _ := c.engine.Index(); ix != nil && (repo.Index == nil || repo.Index.State != "synced") {
		return api.Errorf(http.StatusBadRequest, "RepoNotFound", "the account %s is not synced here", did)
	}
	return nil
}

func (c *call) resolveMiniDoc(r *handles.Resolver) error {
	did, err := c.identifier("identifier")
	if err != nil {
		return err
	}
	if err := c.mayDescribe(did); err != nil {
		return err
	}
	ctx, cancel := c.lookUpContext()
	defer cancel()
	id, err := r.Identify(ctx, c.Client, did)
	if err != nil {
		return lookUpError("DidNotFound", err)
	}
	doc, err := newMiniDoc(did, &id)
	if err != nil {
		return err
	}
	return httpio.OK(c.W, doc)
}

type miniDoc struct {
	DID        syntax.DID `json:"did"`
	Handle     string     `json:"handle"`
	PDS        string     `json:"pds"`
	SigningKey string     `json:"signing_key"`
}

func newMiniDoc(did syntax.DID, id *identity.Identity) (miniDoc, error) {
	if id.PDS.Host == "" || id.Key.Multibase() == "" {
		return miniDoc{}, api.Invalid("the document of %s names no PDS or no signing key", did)
	}
	return miniDoc{did, id.Handle, id.PDS.HTTP(), id.Key.Multibase()}, nil
}

// verifiedHandle returns handle.invalid unless the account's handle has been checked both ways.
func (c *call) verifiedHandle(did syntax.DID) syntax.Handle {
	r := c.engine.Handles()
	if r == nil {
		return syntax.HandleInvalid
	}
	ctx, cancel := c.lookUpContext()
	defer cancel()
	id, err := r.Identify(ctx, c.Client, did)
	if err != nil {
		return syntax.HandleInvalid
	}
	return syntax.Handle(id.Handle)
}
