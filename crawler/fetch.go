package crawler

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
)

// fetch gets the wanted records, outside every lock, and applies them if all
// are there and sound. A walk and an export each stand in for the other.
func (w *work) fetch(ctx context.Context) error {
	defer w.index.Fetching(w.DID)()
	strategy := Strategy(w.strategy.Load())
	if strategy == Full {
		return w.export(ctx)
	}
	k := w.newWalk(scopeOf(w.index.Filter().Collections))
	defer func() { k.close() }()
	opening := strategy.opening(situation{
		narrow: len(k.scope) > 0, attempts: w.Attempts, refusesExports: k.habit.refusesExports(), spare: k.habit.spare(),
	})
	walked := errDearer
	if opening != exportFirst {
		k.optional = opening == walkIfCheaper
		if walked = k.gather(ctx); walked == nil {
			return k.apply(ctx)
		}
		if endsJob(walked) {
			return walked
		}
		if !errors.Is(walked, errDearer) {
			w.noteFallback(walked)
		}
		// An export can take long, and others may need the walk's place and its room on the disk.
		k.close()
		k = w.newWalk(k.scope)
		// The walk may have ended while another job had the host paused.
		if err := w.hosts.awaitPause(ctx, w.Host); err != nil {
			return err
		}
	}

	exported := w.export(ctx)
	if !w.refused || outbound.IsMissingRepo(exported) || refusals[outbound.StatusOf(exported).Name] != "" {
		return exported
	}
	if errors.Is(walked, errDearer) {
		k.optional = false
		if walked = k.gather(ctx); walked == nil {
			if w.refused = false; isBareLimit(outbound.StatusOf(exported)) {
				k.habit.onlyWalks()
			}
			return k.apply(ctx)
		}
	}
	switch {
	case endsJob(walked):
		return walked
	case isUnsound(walked):
		return fmt.Errorf("%w; %s", walked, exported.Error())
	}
	return fmt.Errorf("%w; nor can it be walked: %s", exported, walked.Error())
}

// isUnsound reports whether a walk failed for what the host sent, rather than for a request that it refused.
func isUnsound(err error) bool {
	return reject.ReasonOf(err) != reject.Internal || errors.Is(err, car.ErrTruncated)
}

// noteFallback leaves a trace of a failed walk, since the export may succeed and hide it.
func (w *work) noteFallback(err error) {
	w.walks.failed.Add(1)
	level := zap.DebugLevel
	if isUnsound(err) {
		level = zap.InfoLevel
	}
	w.deps.Log.Log(level, "a sparse backfill failed; asking for the export",
		zap.String("did", string(w.DID)), zap.String("host", w.identity.PDS.Host), zap.String("reason", reasonFor(err)), zap.Error(err))
}

func (w *work) export(ctx context.Context) error {
	file := &spool{dir: w.deps.TempDir}
	defer file.discard()
	err := file.download(ctx, w.deps, outbound.RepoURL(w.identity.PDS, w.DID))
	status := outbound.StatusOf(err)
	habit := w.habits.of(w.Host)
	w.refused = refusesExports(status.Code) ||
		isBareLimit(status) && (w.Attempts+1 >= bareLimitTries || w.hosts.walled(w.Host) || habit.refusedLastExport())
	if refusesExports(status.Code) {
		return fmt.Errorf("%w: getRepo: %w", errExportRefused, err)
	}
	if err != nil {
		return fmt.Errorf("getRepo: %w", err)
	}
	habit.exported()
	return w.inTurn(ctx, file, func() error {
		repo, err := w.verify(ctx, file)
		if err != nil {
			return err
		}
		return w.index.Apply(ctx, w.Job, repo)
	})
}

// apply hands a finished walk to the index.
func (k *walk) apply(ctx context.Context) error {
	return k.inTurn(ctx, k.file, func() error {
		k.data.since = time.Now()
		// The index would take a collection that is newly wanted for empty. The job is still due, and runs again.
		if !slices.Equal(k.scope, scopeOf(k.index.Filter().Collections)) {
			return nil
		}
		k.walks.done.Add(1)
		return k.index.Apply(ctx, k.Job, k.proved)
	})
}

// inTurn runs the verifying and applying of a download.
func (w *work) inTurn(ctx context.Context, file *spool, run func() error) error {
	turns := w.small
	if file.size > maxSmall {
		turns = w.large
	}
	if err := turns.Take(ctx, w.Host, 1); err != nil {
		return err
	}
	defer turns.Free(w.Host, 1)
	return run()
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
	return repo, w.checkCommit(&repo.Commit)
}

func (w *work) checkCommit(commit *verify.Commit) error {
	if commit.Rev < w.Rev {
		return reject.Errorf(reject.OldSync, "the PDS served rev %s, below the indexed %s", commit.Rev, w.Rev)
	}
	return commit.CheckSignature(w.identity.Key)
}
