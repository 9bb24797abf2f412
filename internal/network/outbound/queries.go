package outbound

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

const (
	maxAnswer = 1 << 20
	maxPage   = 8 << 20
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
	type answer struct {
		DID    string          `json:"did"`
		Active json.RawMessage `json:"active"`
		Status string          `json:"status"`
		Rev    string          `json:"rev"`
	}
	a, _, err := GetJSON[answer](ctx, c, target, maxAnswer)
	// An account is not hidden on the strength of a value that cannot be read.
	active, unreadable := strconv.ParseBool(cmp.Or(strings.Trim(string(a.Active), `"`), "false"))
	switch {
	case IsMissingRepo(err):
		return api.RepoStatus{DID: string(did), Status: api.StatusDeleted}, nil
	case err != nil:
		return api.RepoStatus{}, fmt.Errorf("getRepoStatus: %w", err)
	case a.DID != string(did) || len(a.Status) > 64 || unreadable != nil && a.Status == "":
		return api.RepoStatus{}, fmt.Errorf("getRepoStatus: %w", errBadAnswer)
	}
	return api.RepoStatus{DID: a.DID, Active: active, Status: a.Status, Rev: a.Rev}, nil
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
