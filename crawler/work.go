package crawler

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

var errBanned = errors.New("the account's PDS is banned")

// work is one job under way.
type work struct {
	*backfill
	index.Job
	identity identity.Identity
}

// refusals maps the errors by which a PDS declines to serve an account to its status.
var refusals = map[string]string{
	"RepoDeactivated": api.StatusDeactivated, "RepoTakendown": api.StatusTakenDown,
	"RepoSuspended": api.StatusSuspended, "RepoNotFound": api.StatusDeleted,
}

// inactive ends a job whose account the PDS does not serve.
type inactive string

func (s inactive) Error() string { return "the account is inactive: " + string(s) }

func (w *work) run(ctx context.Context) error {
	if w.Unwanted {
		return w.index.Purge(w.Job)
	}
	// A PDS may not overrule this relay's moderation, or that of one upstream.
	a, err := w.deps.Accounts.Get(w.DID)
	if err != nil {
		return err
	}
	if s := a.Standing(); s.Inactive && s.Status != api.StatusDeleted && s.Status != api.StatusDeactivated {
		return w.index.Settle(w.Job, s)
	}

	began := time.Now()
	if w.identity, err = w.deps.Resolver.Resolve(ctx, w.DID); err == nil {
		err = w.reconcile(ctx)
	}
	// The cached document may name a host that the account has left, or a key that it has replaced.
	if err != nil && w.identity.Resolved.Before(began) && suggestsStaleIdentity(err) {
		cached, first := w.identity, err
		if w.identity, err = w.deps.Resolver.Refresh(ctx, w.DID); err == nil {
			if err = first; w.identity.PDS != cached.PDS || !bytes.Equal(w.identity.Key, cached.Key) {
				err = w.reconcile(ctx)
			}
		}
	}
	status, isInactive := errors.AsType[inactive](err)
	tombstoned := errors.Is(err, resolver.ErrNotFound) && (outbound.StatusOf(err).Code == http.StatusGone || a.Upstream.Status == api.StatusDeleted)
	switch {
	case status == api.StatusDeleted || tombstoned:
		return w.index.Purge(w.Job)
	case isInactive:
		return w.index.Settle(w.Job, account.Standing{Inactive: true, Status: string(status)})
	}
	return err
}

func suggestsStaleIdentity(err error) bool {
	_, later := errors.AsType[notNow](err)
	return !later && outbound.StatusOf(err).Code != http.StatusTooManyRequests
}

// reconcile brings the repo in line with the PDS that w.identity names.
func (w *work) reconcile(ctx context.Context) error {
	pds := w.identity.PDS
	if pds.Host == "" {
		return errors.New("the DID document names no PDS")
	}
	if w.banned(pds.Host) {
		return errBanned
	}
	leave, err := w.hosts.enter(ctx, pds.Host, w.Class == index.Urgent)
	if err != nil {
		return err
	}
	defer func() { leave(err) }()
	err = w.sync(ctx)
	if status, ok := refusals[outbound.StatusOf(err).Name]; ok {
		return inactive(status)
	}
	return err
}

func (w *work) sync(ctx context.Context) error {
	client, pds := w.deps.Client, w.identity.PDS
	if w.Unchecked {
		collections, err := client.Collections(ctx, pds, w.DID)
		if err != nil {
			return err
		}
		if fetch, err := w.index.Checked(w.Job, w.index.Filter().Discovers(w.DID, collections)); !fetch || err != nil {
			return err
		}
		w.Unchecked, w.Stale = false, w.Stale || w.Rev == ""
	}
	if w.Inactive || !w.Stale {
		status, err := client.RepoStatus(ctx, pds, w.DID)
		switch code := outbound.StatusOf(err).Code; {
		case code == http.StatusNotFound || code == http.StatusNotImplemented: // getRepo will tell
		case err != nil:
			return err
		case !status.Active:
			return inactive(status.Status)
		case !w.Stale && status.Rev != "" && status.Rev <= string(w.Rev):
			return w.index.Settle(w.Job, account.Standing{})
		}
	}
	return w.fetch(ctx)
}

// fetch downloads the repository, outside every lock, and applies it if all of it is sound.
func (w *work) fetch(ctx context.Context) error {
	defer w.index.Fetching(w.DID)()
	file, err := download(ctx, w.deps, outbound.RepoURL(w.identity.PDS, w.DID))
	if err != nil {
		return err
	}
	defer file.discard()
	repo, err := w.verify(ctx, file)
	if err != nil {
		return err
	}
	return w.index.Apply(ctx, w.Job, repo)
}

func (w *work) verify(ctx context.Context, file *spool) (*verify.Repo, error) {
	if err := w.verifying.Take(ctx); err != nil {
		return nil, err
	}
	defer w.verifying.Free()
	repo, err := verify.OpenRepo(ctx, file.reader(), file.size, w.DID, time.Now())
	if err != nil {
		return nil, fmt.Errorf("verifying the repository: %w", err)
	}
	if repo.Commit.Rev < w.Rev {
		return nil, reject.Errorf(reject.OldSync, "the PDS served rev %s, below the indexed %s", repo.Commit.Rev, w.Rev)
	}
	return repo, repo.Commit.CheckSignature(w.identity.Key)
}
