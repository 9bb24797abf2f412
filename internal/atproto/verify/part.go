package verify

import (
	"context"
	"io"
	"math"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

// Part gathers the blocks that prove one scope of a repository, from CARs that
// are appended to one file of under 4 GiB. A block serves any commit that names it.
type Part struct{ repo Repo }

// NewPart returns a part with no blocks and no commit.
func NewPart(file io.ReaderAt, scope Scope) *Part {
	return &Part{Repo{file: file, scope: scope, blocks: map[car.CID]extent{}}}
}

// Add checks the CAR between two offsets of the file, which may have at most so
// many blocks. It returns the root, if the CAR names one.
func (p *Part) Add(ctx context.Context, start, end int64, most int) (car.CID, error) {
	return p.repo.scan(ctx, car.NewBlockScanner, start, end, len(p.repo.blocks)+most)
}

// Has reports whether a block has been added.
func (p *Part) Has(c car.CID) bool {
	_, ok := p.repo.blocks[c]
	return ok
}

// Commit reads a block as a commit. The caller must still call CheckSignature.
func (p *Part) Commit(c car.CID, did syntax.DID, now time.Time) (Commit, error) {
	return p.repo.commitAt(c, did, now)
}

// Survey is what a part still lacks, as far as its blocks show.
type Survey struct {
	// Missing are the nodes and records to get next. With none, the part is complete.
	Missing []car.CID
	// Rounds is how often that may have to be done, this time included.
	Rounds int
	// Wanted estimates how many records of the scope are still to get, and Others how many more the repository has.
	Wanted, Others float64
}

// keysBelow estimates the size of a subtree. A key's layer comes from its hash,
// and each layer has a quarter of the keys of the one below.
func keysBelow(layer int) float64 { return math.Pow(4, float64(layer+1)) - 1 }

// Survey finds what is missing below a commit, and fails if that is more than so many blocks.
func (p *Part) Survey(ctx context.Context, commit Commit, most int) (s Survey, err error) {
	listed := map[car.CID]bool{}
	need := func(c car.CID, rounds int) error {
		if s.Rounds = max(s.Rounds, rounds); !listed[c] {
			s.Missing, listed[c] = append(s.Missing, c), true
		}
		if len(s.Missing) > most {
			return reject.Errorf(reject.Oversized, "the wanted collections have too many blocks to ask for")
		}
		return ctx.Err()
	}
	err = ProveRange(commit.Data, p.repo.scope, p.repo.Block, RangeVisitor{
		Record: func(_ []byte, record car.CID) error {
			if p.Has(record) {
				s.Others++
				return ctx.Err()
			}
			s.Wanted++
			return need(record, 1)
		},
		Unread: func(u Unread) error {
			if u.Overlap == Inside {
				s.Wanted += keysBelow(u.Layer)
			} else {
				s.Others += keysBelow(u.Layer) // for one that lies across, until the next round tells
			}
			if u.Overlap == Outside {
				return nil
			}
			return need(u.CID, u.Layer+2)
		},
	})
	return s, err
}

// Repo returns the scope at a commit, if all of it is there and sound. The file has the given size.
func (p *Part) Repo(ctx context.Context, commit Commit, size int64) (*Repo, error) {
	r := p.repo
	r.Commit = commit
	if err := r.checkRecords(ctx, size); err != nil {
		return nil, err
	}
	return &r, nil
}
