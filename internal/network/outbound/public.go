package outbound

import (
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// privateSuffixes are reserved for private networks, or are not delegated and commonly used on them.
var privateSuffixes = []string{"localhost", "local", "localdomain", "internal", "intranet", "private", "lan", "home", "corp", "arpa", "svc", "consul"}

// LooksPublic reports whether an endpoint could be one of the public network's,
// by its spelling alone. It is for choosing what to show; dials have their own guard.
func LooksPublic(e endpoint.Endpoint) bool {
	name := (&url.URL{Host: e.Host}).Hostname()
	if addr, err := netip.ParseAddr(name); err == nil {
		return e.TLS && public(addr)
	}
	dot := strings.LastIndexByte(name, '.')
	return e.TLS && dot > 0 && !slices.Contains(privateSuffixes, name[dot+1:])
}
