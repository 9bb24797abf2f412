package outbound

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/ipfs/go-cid"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// maxCommitSearch bounds how much of a repository is read to find its commit.
const maxCommitSearch = 256 << 20

// CommitBlock fetches an account's current commit, unverified. It asks for that
// one block, since an export is dear and some hosts refuse it. From a host that
// does not serve blocks, it reads the export as far as the commit.
func (c *Client) CommitBlock(ctx context.Context, pds endpoint.Endpoint, did syntax.DID) (car.Block, error) {
	block, direct := c.latestCommit(ctx, pds, did)
	if direct == nil || ctx.Err() != nil || StatusOf(direct).Code == http.StatusTooManyRequests {
		return block, direct
	}
	block, err := c.exportedCommit(ctx, pds, did)
	if err != nil {
		return car.Block{}, fmt.Errorf("getRepo: %w (after %s)", err, direct.Error())
	}
	return block, nil
}

func (c *Client) latestCommit(ctx context.Context, pds endpoint.Endpoint, did syntax.DID) (car.Block, error) {
	type latest struct {
		CID string `json:"cid"`
	}
	params := url.Values{"did": {string(did)}}
	head, _, err := GetJSON[latest](ctx, c, pds.XRPC("com.atproto.sync.getLatestCommit", params), maxAnswer)
	if err != nil {
		return car.Block{}, fmt.Errorf("getLatestCommit: %w", err)
	}
	id, err := cid.Decode(head.CID)
	if err != nil {
		return car.Block{}, fmt.Errorf("getLatestCommit: %w: %.80q is not a CID", errBadAnswer, head.CID)
	}
	params.Set("cids", head.CID)
	blocks, _, err := c.getSmall(ctx, pds.XRPC("com.atproto.sync.getBlocks", params), maxAnswer)
	if err != nil {
		return car.Block{}, fmt.Errorf("getBlocks: %w", err)
	}
	// The answer's header names any root or none, so it is replaced.
	size, n := binary.Uvarint(blocks)
	if n <= 0 || size > uint64(len(blocks)-n) {
		return car.Block{}, fmt.Errorf("getBlocks: %w", car.ErrTruncated)
	}
	block, err := rootOf(bytes.NewReader(append(car.Encode(car.FromBytes(id.Bytes())), blocks[n+int(size):]...)))
	if err != nil || !block.CID.Names(block.Data) {
		return car.Block{}, fmt.Errorf("getBlocks: %w: it lacks the commit", errBadAnswer)
	}
	return block, nil
}

func (c *Client) exportedCommit(ctx context.Context, pds endpoint.Endpoint, did syntax.DID) (car.Block, error) {
	ctx, cancel := context.WithTimeout(ctx, c.timing.Stall)
	defer cancel()
	resp, err := c.Get(ctx, RepoURL(pds, did))
	if err != nil {
		return car.Block{}, err
	}
	defer resp.Body.Close()
	return rootOf(io.LimitReader(resp.Body, maxCommitSearch))
}

// rootOf reads a CAR as far as its root, which usually comes first.
func rootOf(r io.Reader) (car.Block, error) {
	scanner, err := car.NewScanner(r)
	if err != nil {
		return car.Block{}, err
	}
	for {
		if block, err := scanner.Next(); err != nil || block.CID == scanner.Root {
			return block, err
		}
	}
}
