package ingest

import (
	"crypto/tls"
	"errors"
	"net"

	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
)

// The kinds of last_failure.
const (
	faultDial        = "dial"
	faultTLS         = "tls"
	faultHTTP        = "http"
	faultRefused     = "refused_address"
	faultRelay       = "not_a_pds"
	faultTimeout     = "timeout"
	faultClosed      = "closed"
	faultErrorFrame  = "error_frame"
	faultUndecodable = "undecodable"
	faultFuture      = "future_cursor"
	faultSequence    = "sequence_changed"
	faultOutOfOrder  = "out_of_order"
	faultAuthority   = "authority"
	faultAlias       = "alias"
	faultStorage     = "storage"
)

// fault is why a connection ended.
type fault struct {
	kind string
	err  error
	// again marks a step in a recovery, which does not wait out a long backoff.
	again bool
}

func (f *fault) Error() string { return f.err.Error() }
func (f *fault) Unwrap() error { return f.err }

func classify(err error, dialled bool) *fault {
	if f, ok := errors.AsType[*fault](err); ok {
		return f
	}
	netErr, _ := errors.AsType[net.Error](err)
	_, badCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	kind := faultClosed
	switch {
	case errors.Is(err, outbound.ErrRefused):
		kind = faultRefused
	case errors.Is(err, outbound.ErrRelay):
		kind = faultRelay
	case outbound.StatusOf(err).Code != 0:
		kind = faultHTTP
	case badCertificate:
		kind = faultTLS
	case !dialled:
		kind = faultDial
	case netErr != nil && netErr.Timeout():
		kind = faultTimeout
	}
	return &fault{kind: kind, err: err}
}
