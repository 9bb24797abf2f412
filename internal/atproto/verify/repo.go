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

// Repo is a whole repository whose blocks, tree and records were all found
// sound. Only the position of each block is held in memory.
type Repo struct {
	Commit Commit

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
	scanner, err := car.NewScanner(io.NewSectionReader(file, 0, size))
	if err != nil {
		return nil, err
	}
	r := &Repo{file: file, blocks: map[car.CID]extent{}}
	for {
		block, err := scanner.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return nil, err
		}
		if err := checkHash(block); err != nil {
			return nil, err
		}
		if len(r.blocks) == maxRepoBlocks {
			return nil, reject.Errorf(reject.Oversized, "repository has more than %d blocks", maxRepoBlocks)
		}
		r.blocks[block.CID] = extent{uint32(scanner.Offset()) - uint32(len(block.Data)), uint32(len(block.Data))}
	}
	data, err := r.Block(scanner.Root)
	if err != nil {
		return nil, err
	}
	if r.Commit, err = ParseCommit(car.Block{CID: scanner.Root, Data: data}, did, now); err != nil {
		return nil, err
	}
	room := Expansion(size)
	err = r.Walk(ctx, func(path []byte, record car.CID) error {
		at, ok := r.blocks[record]
		if !ok {
			return fmt.Errorf("%w: it lacks the record %.80q", car.ErrTruncated, path)
		}
		if room -= int64(at.size); room < 0 {
			return reject.Errorf(reject.Oversized, "its keys repeat records to more than %d bytes", Expansion(size))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return r, nil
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

// Walk visits every record in order of its path.
func (r *Repo) Walk(ctx context.Context, visit func(path []byte, record car.CID) error) error {
	return r.walk(&subtree{cid: r.Commit.Data}, anyLayer, func(path []byte, record car.CID) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		return visit(path, record)
	})
}

func (r *Repo) walk(s *subtree, layer int, visit func([]byte, car.CID) error) error {
	if s.empty() {
		return nil
	}
	block, err := r.Block(s.cid)
	if err != nil {
		return err
	}
	var n node
	if _, err := n.decode(block, s, layer, nil); err != nil {
		return err
	}
	for i := range n.subtrees {
		if err := r.walk(&n.subtrees[i], n.layer-1, visit); err != nil {
			return err
		}
		if i < len(n.entries) {
			if err := visit(n.entries[i].key, n.entries[i].value); err != nil {
				return err
			}
		}
	}
	return nil
}
