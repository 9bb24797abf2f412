package crawler

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
)

// fetch downloads the repository, outside every lock, and applies it if all of it is sound.
func (w *work) fetch(ctx context.Context) error {
	defer w.index.Fetching(w.DID)()
	file, err := download(ctx, w.deps, outbound.RepoURL(w.identity.PDS, w.DID))
	status := outbound.StatusOf(err)
	w.refused = refusesExports(status.Code) || isBareLimit(status) && (w.Attempts+1 >= bareLimitTries || w.hosts.walled(w.Host))
	if refusesExports(status.Code) {
		return fmt.Errorf("%w: %w", errExportRefused, err)
	}
	if err != nil {
		return err
	}
	defer file.discard()

	turns := w.small
	if file.size > maxSmall {
		turns = w.large
	}
	if err := turns.Take(ctx, w.Host, 1); err != nil {
		return err
	}
	defer turns.Free(w.Host, 1)
	repo, err := w.verify(ctx, file)
	if err != nil {
		return err
	}
	return w.index.Apply(ctx, w.Job, repo)
}

// refusesExports reports whether a status says that asking again will not help.
func refusesExports(code int) bool {
	return slices.Contains([]int{
		http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, http.StatusMethodNotAllowed, http.StatusNotImplemented,
	}, code)
}

func (w *work) verify(ctx context.Context, file *spool) (*verify.Repo, error) {
	data, err := file.reader()
	if err != nil {
		return nil, err
	}
	repo, err := verify.OpenRepo(ctx, &yielding{ReaderAt: data, relaying: w.deps.Relaying, since: time.Now()}, file.size, w.DID, time.Now())
	if err != nil {
		return nil, fmt.Errorf("verifying the repository: %w", err)
	}
	if repo.Commit.Rev < w.Rev {
		return nil, reject.Errorf(reject.OldSync, "the PDS served rev %s, below the indexed %s", repo.Commit.Rev, w.Rev)
	}
	return repo, repo.Commit.CheckSignature(w.identity.Key)
}
