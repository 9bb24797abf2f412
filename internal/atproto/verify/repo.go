package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

// maxRepoBlocks bounds the memory that one repository's block table takes.
const maxRepoBlocks = 8_000_000

// Expansion bounds the records that a CAR of some size may stand for. Any number
// of keys can name one block, and an index stores a copy for each.
func Expansion(size int64) int64 { return 4*size + 1<<20 }

// Repo is a repository, or a scope of one, whose blocks, tree and records were
// all found sound. Only the position of each block is held in memory.
type Repo struct {
	Commit Commit

	scope  Scope
	file   io.ReaderAt
	blocks map[car.CID]extent
}

type extent struct {
	offset uint32
	size   uint32
}

// OpenRepo checks the CAR of did's repository, which must be under 4 GiB. The
// caller must still call CheckSignature on its commit.
func OpenRepo(ctx context.Context, file io.ReaderAt, size int64, did syntax.DID, now time.Time) (*Repo, error) {
	r := &Repo{file: file, blocks: map[car.CID]extent{}}
	root, err := r.scan(ctx, car.NewScanner, 0, size, maxRepoBlocks)
	if err != nil {
		return nil, err
	}
	if r.Commit, err = r.commitAt(root, did, now); err != nil {
		return nil, err
	}
	if err := r.checkRecords(ctx, size); err != nil {
		return nil, err
	}
	return r, nil
}

// scan checks and notes the blocks of the CAR between two offsets, until the table has most.
func (r *Repo) scan(ctx context.Context, open func(io.Reader) (*car.Scanner, error), start, end int64, most int) (root car.CID, err error) {
	scanner, err := open(io.NewSectionReader(r.file, start, end-start))
	if err != nil {
		return root, err
	}
	for had := len(r.blocks); ; {
		block, err := scanner.Next()
		if errors.Is(err, io.EOF) {
			return scanner.Root, nil
		}
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return root, err
		}
		if err := checkHash(block); err != nil {
			return root, err
		}
		if len(r.blocks) == most {
			return root, reject.Errorf(reject.Oversized, "the CAR has more than %d blocks", most-had)
		}
		r.blocks[block.CID] = extent{uint32(start+scanner.Offset()) - uint32(len(block.Data)), uint32(len(block.Data))}
	}
}

func (r *Repo) commitAt(c car.CID, did syntax.DID, now time.Time) (Commit, error) {
	data, err := r.Block(c)
	if err != nil {
		return Commit{}, err
	}
	return ParseCommit(car.Block{CID: c, Data: data}, did, now)
}

// checkRecords checks the tree, and that its records are there.
func (r *Repo) checkRecords(ctx context.Context, size int64) error {
	room := Expansion(size)
	return r.Walk(ctx, func(path []byte, record car.CID) error {
		at, ok := r.blocks[record]
		if !ok {
			return fmt.Errorf("%w: it lacks the record %.80q", car.ErrTruncated, path)
		}
		if room -= int64(at.size); room < 0 {
			return reject.Errorf(reject.Oversized, "its keys repeat records to more than %d bytes", Expansion(size))
		}
		return nil
	})
}

// Block returns a copy of a block.
func (r *Repo) Block(c car.CID) ([]byte, error) {
	at, ok := r.blocks[c]
	if !ok {
		return nil, fmt.Errorf("%w: it lacks the block %s", car.ErrTruncated, c)
	}
	data := make([]byte, at.size)
	if n, err := r.file.ReadAt(data, int64(at.offset)); n < len(data) {
		return nil, fmt.Errorf("reading block: %w", err)
	}
	return data, nil
}

// Walk visits every record of the scope in order of its path.
func (r *Repo) Walk(ctx context.Context, visit func(path []byte, record car.CID) error) error {
	return ProveRange(r.Commit.Data, r.scope, r.Block, RangeVisitor{Record: func(path []byte, record car.CID) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		return visit(path, record)
	}})
}
