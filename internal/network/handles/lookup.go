package handles

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
)

// maxAnswer bounds /.well-known/atproto-did. A DID has at most 2 KiB.
const maxAnswer = 4 << 10

// didsAmong returns the different DIDs that TXT records name. Other records may share the name.
func didsAmong(records []string) (dids []syntax.DID) {
	for _, record := range records {
		value, ours := strings.CutPrefix(record, "did=")
		if did, err := syntax.ParseDID(strings.TrimSpace(value)); ours && err == nil && !slices.Contains(dids, did) {
			dids = append(dids, did)
		}
	}
	return dids
}

// deniesHandle reports whether a failed request says that the domain names no
// DID, as opposed to saying nothing.
func deniesHandle(err error) bool {
	code := outbound.StatusOf(err).Code
	refused := code != 0 && code < http.StatusInternalServerError && code != http.StatusTooManyRequests && code != http.StatusRequestTimeout
	return refused || noSuchName(err) || errors.Is(err, outbound.ErrRefused) || outbound.IsBadAnswer(err)
}

// lookUp asks a handle's domain for its DID: by DNS, whose word stands, and then by HTTPS.
func (r *Resolver) lookUp(ctx context.Context, handle syntax.Handle) (syntax.DID, error) {
	records, dnsErr := r.dns.texts(ctx, "_atproto."+string(handle))
	switch dids := didsAmong(records); {
	case len(dids) == 1:
		return dids[0], nil
	case len(dids) > 1:
		return "", fmt.Errorf("%w: the TXT records of %s name %d DIDs", ErrNotFound, handle, len(dids))
	}

	body, err := r.deps.Client.GetOnce(ctx, r.dns.addresses, "https://"+string(handle)+r.httpsPort+"/.well-known/atproto-did", maxAnswer)
	if err != nil && !deniesHandle(err) {
		return "", fmt.Errorf("asking %s by HTTPS: %w", handle, err)
	}
	if did, unreadable := syntax.ParseDID(strings.TrimSpace(string(body))); err == nil && unreadable == nil {
		return did, nil
	}
	if dnsErr != nil && !noSuchName(dnsErr) {
		return "", fmt.Errorf("asking %s by DNS: %w", handle, dnsErr)
	}
	return "", fmt.Errorf("%w: %s names no DID by DNS or HTTPS", ErrNotFound, handle)
}
