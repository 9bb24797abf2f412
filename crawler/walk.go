package crawler

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	// A walk's memory grows with its requests. Any job may make shortWalk of them,
	// and maxLongWalks jobs, each at another host, may go on to maxWalk.
	shortWalk    = 32
	maxWalk      = 2500
	maxLongWalks = 8
	// maxAnswerBlocks is above both what is asked for and the deepest proof.
	maxAnswerBlocks = 128
	// maxWalkStalls bounds the time of a walk, in stall periods.
	maxWalkStalls = 30
	// maxCommits is how many commits a walk follows, and maxWaits how many 429s it sits out.
	maxCommits = 8
	maxWaits   = 3
)

var (
	errDearer   = errors.New("the export is cheaper")
	errWithheld = fmt.Errorf("%w: the PDS withholds blocks of its current commit", car.ErrTruncated)
	errRestless = errors.New("the repository changes faster than it can be walked")
	errLongWalk = reject.Errorf(reject.Oversized, "the wanted collections take more than %d requests", maxWalk)
)

// walk gets one scope of a repository, a layer of its tree at a time. What it
// has got is kept for a later commit.
type walk struct {
	*work
	habit *habit
	scope verify.Scope
	file  *spool
	data  *yielding
	part  *verify.Part

	// optional is set while the export may be cheaper.
	optional bool
	// named is the commit that the host last called current, and commit the last that was verified.
	named  car.CID
	commit verify.Commit
	// proved is the outcome of gather.
	proved *verify.Repo
	// noProofs is set once getRecord has failed to bring a commit.
	noProofs        bool
	requests, waits int
	long            bool
}

// newWalk makes no request. close must follow.
func (w *work) newWalk(scope verify.Scope) *walk {
	k := &walk{work: w, habit: w.habits.of(w.Host), scope: scope, file: &spool{dir: w.deps.TempDir}}
	k.data = &yielding{ReaderAt: k.file, relaying: w.deps.Relaying}
	k.part = verify.NewPart(k.data, scope)
	return k
}

func (k *walk) close() {
	if k.file.discard(); k.long {
		k.longWalks.Free(k.Host, 1)
	}
}

// gather gets every block of the scope at one signed commit.
func (k *walk) gather(ctx context.Context) error {
	bounded, cancel := context.WithTimeoutCause(ctx, maxWalkStalls*k.deps.Timing.Stall, errTooSlow)
	defer cancel()
	err := k.follow(bounded)
	if err != nil && bounded.Err() != nil {
		return context.Cause(bounded)
	}
	if status := outbound.StatusOf(err); isOverload(status) || lacksRoute(status) {
		k.habit.refusedWalk()
	}
	return err
}

// follow goes on from the newer commit when blocks are missing, since a PDS
// drops those that a commit replaces. If there is no newer one, they are withheld.
func (k *walk) follow(ctx context.Context) error {
	var (
		lack    error
		lacking car.CID
	)
	for range maxCommits {
		err := k.findCommit(ctx)
		if lack != nil && k.named == lacking && (err == nil || errors.Is(err, errWithheld)) {
			return lack
		}
		if err == nil {
			err = k.descend(ctx)
		}
		if !errors.Is(err, errWithheld) {
			return err
		}
		lack, lacking = err, k.named
	}
	return errRestless
}

// findCommit prefers getRecord, which brings a way down the tree too. Some hosts
// answer it only for a record that exists, or without the commit.
func (k *walk) findCommit(ctx context.Context) (err error) {
	if !k.noProofs {
		collection, rkey := probeKey(k.scope)
		if k.named, err = k.get(ctx, "getRecord", outbound.ProofURL(k.identity.PDS, k.DID, collection, rkey)); err == nil {
			err = k.adopt()
		}
		if err == nil || endsJob(err) || errors.Is(err, errTooSlow) {
			return err
		}
		k.noProofs = true
	}
	err = k.request(ctx, func() (err error) {
		k.named, err = k.deps.Client.LatestCommit(ctx, k.identity.PDS, k.DID)
		return err
	})
	if err == nil && !k.part.Has(k.named) {
		err = k.getBlocks(ctx, []car.CID{k.named})
	}
	if err != nil {
		return err
	}
	return k.adopt()
}

// adopt verifies the named commit, before anything is asked for on its word.
func (k *walk) adopt() error {
	k.data.since = time.Now()
	commit, err := k.part.Commit(k.named, k.DID, time.Now())
	if err == nil {
		err = k.checkCommit(&commit)
	}
	if err == nil {
		k.commit = commit
	}
	return err
}

func (k *walk) descend(ctx context.Context) error {
	for {
		var survey verify.Survey
		err := k.compute(ctx, func() (err error) {
			room := max(maxWalk-k.requests, 0) * outbound.MaxBlocksAsked
			if survey, err = k.part.Survey(ctx, k.commit, room); err == nil && len(survey.Missing) == 0 {
				k.proved, err = k.part.Repo(ctx, k.commit, k.file.size)
			}
			return err
		})
		if err != nil || len(survey.Missing) == 0 {
			return err
		}
		if k.optional && !cheaperToWalk(survey, k.habit.spare()) {
			return errDearer
		}
		if !k.long && len(survey.Missing) > shortWalk*outbound.MaxBlocksAsked {
			// The list is made again, so that no walk waits with a long one.
			if err := k.lengthen(ctx); err != nil {
				return err
			}
			continue
		}
		for batch := range slices.Chunk(survey.Missing, outbound.MaxBlocksAsked) {
			if err := k.getBlocks(ctx, batch); err != nil {
				return err
			}
		}
	}
}

// getBlocks gets all the blocks, or fails. For one that it lacks, a PDS refuses the whole request.
func (k *walk) getBlocks(ctx context.Context, blocks []car.CID) error {
	_, err := k.get(ctx, "getBlocks", outbound.BlocksURL(k.identity.PDS, k.DID, blocks...))
	status := outbound.StatusOf(err)
	if !endsJob(err) && (status.Code == http.StatusBadRequest || status.Name == "BlockNotFound") {
		return fmt.Errorf("%w (%s)", errWithheld, err.Error())
	}
	if i := slices.IndexFunc(blocks, func(c car.CID) bool { return !k.part.Has(c) }); err == nil && i >= 0 {
		return fmt.Errorf("%w (getBlocks left out %s)", errWithheld, blocks[i])
	}
	return err
}

// get adds an answer's blocks to the part, and returns its root.
func (k *walk) get(ctx context.Context, method, target string) (root car.CID, err error) {
	start := k.file.size
	if err = k.request(ctx, func() error { return k.file.download(ctx, k.deps, target) }); err == nil {
		err = k.compute(ctx, func() (err error) {
			root, err = k.part.Add(ctx, start, k.file.size, maxAnswerBlocks)
			return err
		})
	}
	if err != nil {
		return root, fmt.Errorf("%s: %w", method, err)
	}
	return root, nil
}

// request sends when the bounds and the host allow. A walk that is needed sits
// out a 429, since one that began again might never get further.
func (k *walk) request(ctx context.Context, send func() error) error {
	for {
		if err := k.pace(ctx); err != nil {
			return err
		}
		err := send()
		status := outbound.StatusOf(err)
		if !isOverload(status) || k.optional || k.waits == maxWaits || isBareLimit(status) && k.file.size == 0 {
			return err
		}
		k.waits++
		k.hosts.note(k.Host, err)
	}
}

func (k *walk) pace(ctx context.Context) error {
	if k.requests++; k.requests > maxWalk {
		return errLongWalk
	}
	if k.requests > shortWalk && !k.long {
		if err := k.lengthen(ctx); err != nil {
			return err
		}
	}
	if wait := k.habit.budget.Reserve().Delay(); wait > 0 && !task.Sleep(ctx, wait) {
		return ctx.Err()
	}
	return k.hosts.awaitPause(ctx, k.Host)
}

// lengthen takes one of the places for long walks.
func (k *walk) lengthen(ctx context.Context) (err error) {
	if !k.optional {
		err = k.longWalks.Take(ctx, k.Host, 1)
	} else if !k.longWalks.TryTake(k.Host, 1) {
		err = errDearer
	}
	k.long = err == nil
	return err
}

// compute runs one step of the proof in its turn.
func (k *walk) compute(ctx context.Context, step func() error) error {
	if err := k.proving.Take(ctx, k.Host, 1); err != nil {
		return err
	}
	defer k.proving.Free(k.Host, 1)
	k.data.since = time.Now()
	return step()
}

// lacksRoute reports whether an answer is about the method, and not about one repository.
func lacksRoute(status outbound.StatusError) bool {
	return status.Code == http.StatusMethodNotAllowed || status.Code == http.StatusNotImplemented ||
		status.Code == http.StatusNotFound && status.Name != "RepoNotFound"
}

// endsJob reports whether a walk's failure leaves no reason to ask in another way.
// A missing repository is left for the export to confirm, since it costs the
// account its records, and NotFound may as well mean a record or a block.
func endsJob(err error) bool {
	status := outbound.StatusOf(err)
	return isOverload(status) || refusals[status.Name] != "" || errors.Is(err, context.Canceled)
}
