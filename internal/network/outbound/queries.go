package outbound

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

const (
	maxAnswer = 1 << 20
	maxPage   = 8 << 20
	// maxCommitSearch bounds how much of a repository is read to find its commit.
	maxCommitSearch = 256 << 20
)

// ErrRelay means that a server which should be a PDS is a relay.
var ErrRelay = errors.New("the server is a relay, not a PDS")

// IsRelay reports whether a relay sent these response headers.
func IsRelay(header http.Header) bool {
	return slices.ContainsFunc(header.Values("Server"), func(v string) bool { return strings.Contains(v, relayToken) })
}

// CheckPDS returns an error unless the server describes itself as a PDS.
func (c *Client) CheckPDS(ctx context.Context, pds endpoint.Endpoint) error {
	type description struct {
		DID string `json:"did"`
	}
	d, header, err := GetJSON[description](ctx, c, pds.XRPC("com.atproto.server.describeServer", nil), maxAnswer)
	switch {
	case err != nil:
		return fmt.Errorf("describeServer: %w", err)
	case IsRelay(header):
		return ErrRelay
	case d.DID == "":
		return errors.New("describeServer names no DID")
	}
	return nil
}

// RepoStatus asks a PDS about an account. An account that the PDS says it does
// not have counts as deleted.
func (c *Client) RepoStatus(ctx context.Context, pds endpoint.Endpoint, did syntax.DID) (api.RepoStatus, error) {
	target := pds.XRPC("com.atproto.sync.getRepoStatus", url.Values{"did": {string(did)}})
	status, _, err := GetJSON[api.RepoStatus](ctx, c, target, maxAnswer)
	switch {
	case StatusOf(err).Name == "RepoNotFound":
		return api.RepoStatus{DID: string(did), Status: api.StatusDeleted}, nil
	case err != nil:
		return status, fmt.Errorf("getRepoStatus: %w", err)
	case status.DID != string(did) || len(status.Status) > 64:
		return status, fmt.Errorf("getRepoStatus: %w", errBadAnswer)
	}
	return status, nil
}

// Collections asks a PDS which collections an account has.
func (c *Client) Collections(ctx context.Context, pds endpoint.Endpoint, did syntax.DID) ([]string, error) {
	type description struct {
		Collections []string `json:"collections"`
	}
	d, _, err := GetJSON[description](ctx, c, pds.XRPC("com.atproto.repo.describeRepo", url.Values{"repo": {string(did)}}), maxAnswer)
	if err != nil {
		return nil, fmt.Errorf("describeRepo: %w", err)
	}
	return d.Collections, nil
}

// RepoURL is where a PDS serves an account's repository.
func RepoURL(pds endpoint.Endpoint, did syntax.DID) string {
	return pds.XRPC("com.atproto.sync.getRepo", url.Values{"did": {string(did)}})
}

// CommitBlock fetches an account's current commit, unverified. It reads the
// repository only as far as that block, which usually comes first.
func (c *Client) CommitBlock(ctx context.Context, pds endpoint.Endpoint, did syntax.DID) (car.Block, error) {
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
	for {
		if block, err := scanner.Next(); err != nil || block.CID == scanner.Root {
			return block, err
		}
	}
}

// Page is one answer of a paged listing.
type Page interface {
	NextCursor() string
}

// Listing is a paged query.
type Listing struct {
	Server endpoint.Endpoint
	Method string
	Params url.Values
	// Cursor is where to resume, or empty for the top.
	Cursor   string
	MaxPages int
}

// List visits each page with the cursor that follows it. That cursor is empty
// on the last page: where the server gives none, repeats one, or reaches MaxPages.
func List[P Page](ctx context.Context, c *Client, l Listing, visit func(page P, next string) error) error {
	seen := map[endpoint.ID]bool{}
	for cursor := l.Cursor; ; {
		seen[endpoint.IDOf(cursor)] = true
		l.Params.Del("cursor")
		if cursor != "" {
			l.Params.Set("cursor", cursor)
		}
		page, _, err := GetJSON[P](ctx, c, l.Server.XRPC(l.Method, l.Params), maxPage)
		if cursor != "" && cursor == l.Cursor && StatusOf(err).Code == http.StatusBadRequest {
			cursor, l.Cursor = "", "" // the stored cursor has expired
			clear(seen)
			continue
		}
		if err != nil {
			return fmt.Errorf("%s: %w", l.Method, err)
		}
		if cursor = page.NextCursor(); seen[endpoint.IDOf(cursor)] || len(seen) >= l.MaxPages {
			cursor = ""
		}
		if err := visit(page, cursor); err != nil || cursor == "" {
			return err
		}
	}
}
