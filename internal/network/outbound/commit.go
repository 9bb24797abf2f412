package outbound

import (
	"bytes"
	"context"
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
	block, direct := c.latestBlock(ctx, pds, did)
	if direct == nil || ctx.Err() != nil || StatusOf(direct).Code == http.StatusTooManyRequests {
		return block, direct
	}
	block, err := c.exportedCommit(ctx, pds, did)
	if err != nil {
		return car.Block{}, fmt.Errorf("getRepo: %w (after %s)", err, direct.Error())
	}
	return block, nil
}

// LatestCommit asks a PDS for the CID of an account's current commit.
func (c *Client) LatestCommit(ctx context.Context, pds endpoint.Endpoint, did syntax.DID) (car.CID, error) {
	type latest struct {
		CID string `json:"cid"`
	}
	head, _, err := GetJSON[latest](ctx, c, pds.XRPC("com.atproto.sync.getLatestCommit", url.Values{"did": {string(did)}}), maxAnswer)
	if err != nil {
		return car.CID{}, fmt.Errorf("getLatestCommit: %w", err)
	}
	id, err := cid.Decode(head.CID)
	if err != nil {
		return car.CID{}, fmt.Errorf("getLatestCommit: %w: %.80q is not a CID", errBadAnswer, head.CID)
	}
	return car.FromBytes(id.Bytes()), nil
}

func (c *Client) latestBlock(ctx context.Context, pds endpoint.Endpoint, did syntax.DID) (car.Block, error) {
	head, err := c.LatestCommit(ctx, pds, did)
	if err != nil {
		return car.Block{}, err
	}
	blocks, _, err := c.getSmall(ctx, BlocksURL(pds, did, head), maxAnswer)
	if err != nil {
		return car.Block{}, fmt.Errorf("getBlocks: %w", err)
	}
	scanner, err := car.NewBlockScanner(bytes.NewReader(blocks))
	if err != nil {
		return car.Block{}, fmt.Errorf("getBlocks: %w", err)
	}
	block, err := find(scanner, head)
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
	scanner, err := car.NewScanner(io.LimitReader(resp.Body, maxCommitSearch))
	if err != nil {
		return car.Block{}, err
	}
	return find(scanner, scanner.Root) // which usually comes first
}

// find reads a CAR as far as one block.
func find(scanner *car.Scanner, c car.CID) (car.Block, error) {
	for {
		if block, err := scanner.Next(); err != nil || block.CID == c {
			return block, err
		}
	}
}
