package crawler

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

var (
	errBanned        = errors.New("the account's PDS is banned")
	errExportRefused = errors.New("the PDS does not export the repository")
)

const (
	// notFoundTries is how often a directory must deny an account that it once knew, since a replica may lag.
	notFoundTries = 4
	// bareLimitTries is how often a download must meet a bare 429 before that counts as a refusal.
	bareLimitTries = 3
)

// work is one job under way.
type work struct {
	*backfill
	index.Job
	identity identity.Identity
	withheld account.Standing
	// refused is set if the PDS will not export the repository.
	refused bool
}

// refusals maps the errors by which a PDS declines to serve an account to its status.
var refusals = map[string]string{
	"RepoDeactivated": api.StatusDeactivated, "RepoTakendown": api.StatusTakenDown,
	"RepoSuspended": api.StatusSuspended,
}

// inactive ends a job whose account the PDS does not serve.
type inactive string

func (s inactive) Error() string { return "the account is inactive: " + string(s) }

func (w *work) run(ctx context.Context) (err error) {
	if w.Unwanted {
		return w.index.Purge(w.Job)
	}
	// A PDS may not overrule this relay's moderation, or that of one upstream, but may confirm a deletion.
	if w.withheld, err = w.index.Withheld(w.DID); err != nil {
		return err
	}
	if w.withheld.Inactive && !w.withheld.Deleted() {
		return w.index.Settle(w.Job, w.withheld)
	}

	began := time.Now()
	if err = w.resolve(ctx); err == nil {
		err = w.reconcile(ctx)
	}
	// The cached document may name a host that the account has left, or a key that it has replaced.
	if cached := w.identity; err != nil && cached.PDS.Host != "" && cached.Resolved.Before(began) && outbound.StatusOf(err).Code != http.StatusTooManyRequests {
		first := err
		if w.identity, err = w.deps.Resolver.Refresh(ctx, w.DID); err == nil {
			if err = first; w.identity.PDS != cached.PDS || !bytes.Equal(w.identity.Key, cached.Key) {
				err = w.reconcile(ctx)
			}
		}
	}
	status, isInactive := errors.AsType[inactive](err)
	switch {
	case status == api.StatusDeleted || w.tombstoned(err):
		return w.index.Purge(w.Job)
	case isInactive:
		return w.index.Settle(w.Job, account.Standing{Inactive: true, Status: string(status)})
	}
	return err
}

// resolve takes no document that is older than the last audit, which is how a silent tombstone is found.
func (w *work) resolve(ctx context.Context) (err error) {
	began := time.Now()
	w.identity, err = w.deps.Resolver.Resolve(ctx, w.DID)
	if err == nil && (w.identity.PDS.Host == "" && w.Attempts > 0 || began.Sub(w.identity.Resolved) > w.deps.Timing.Repeat+time.Second) {
		w.identity, err = w.deps.Resolver.Refresh(ctx, w.DID)
	}
	return err
}

// tombstoned reports whether a failed look-up means that the account is gone.
// PLC answers a tombstone with 404, and only a replica with 410. A did:web may
// be missing by accident, so there a 404 needs the PDS's word too.
func (w *work) tombstoned(err error) bool {
	if !errors.Is(err, resolver.ErrNotFound) {
		return false
	}
	a, _ := w.deps.Accounts.Get(w.DID) // active if it cannot be read
	return outbound.StatusOf(err).Code == http.StatusGone || a.Standing().Deleted() ||
		w.denied(err) && w.Seen && w.Reason == reasonFor(err) && w.Attempts+1 >= notFoundTries
}

// denied reports whether PLC has answered 404.
func (w *work) denied(err error) bool {
	return errors.Is(err, resolver.ErrNotFound) && outbound.StatusOf(err).Code == http.StatusNotFound && w.DID.Method() == "plc"
}

// reconcile brings the repo in line with the PDS that w.identity names, if the job has a place there.
func (w *work) reconcile(ctx context.Context) error {
	pds := w.identity.PDS
	if pds.Host == "" {
		return errors.New("the DID document names no PDS")
	}
	if host := endpoint.IDOf(pds.Host); host != w.Host {
		return w.index.Move(w.Job, host)
	}
	if w.banned(pds.Host) {
		return errBanned
	}
	w.refused = false
	err := w.sync(ctx)
	w.hosts.note(w.Host, err)
	if outbound.IsMissingRepo(err) {
		return inactive(api.StatusDeleted)
	}
	if status, ok := refusals[outbound.StatusOf(err).Name]; ok {
		return inactive(status)
	}
	return err
}

func (w *work) sync(ctx context.Context) error {
	client, pds := w.deps.Client, w.identity.PDS
	if w.withheld.Inactive {
		status, err := client.RepoStatus(ctx, pds, w.DID)
		if err == nil && status.Status == api.StatusDeleted {
			return inactive(status.Status)
		}
		if err != nil {
			return err
		}
		return w.index.Settle(w.Job, w.withheld)
	}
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
		case !w.Stale && w.isCurrent(ctx, status.Rev):
			return w.index.Settle(w.Job, account.Standing{})
		}
	}
	return w.fetch(ctx)
}

// isCurrent reports whether the PDS has nothing newer than the index. Its status need not name a rev.
func (w *work) isCurrent(ctx context.Context, rev string) bool {
	if rev == "" {
		type latest struct {
			Rev string `json:"rev"`
		}
		target := w.identity.PDS.XRPC("com.atproto.sync.getLatestCommit", url.Values{"did": {string(w.DID)}})
		head, _, _ := outbound.GetJSON[latest](ctx, w.deps.Client, target, 4<<10) // getRepo will tell
		rev = head.Rev
	}
	return rev != "" && rev <= string(w.Rev)
}
