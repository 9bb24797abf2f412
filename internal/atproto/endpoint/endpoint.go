// Package endpoint reduces every spelling of a server's URL to one value.
package endpoint

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
)

// Endpoint is a server, whether reached by HTTP or WebSocket.
type Endpoint struct {
	TLS bool
	// Host is lower case, with its port unless that is the default.
	Host string
	// Prefix is the path under which the server is mounted, usually empty.
	Prefix string
}

var hostname = regexp.MustCompile(`^[a-z0-9_]([a-z0-9_-]{0,62})(\.[a-z0-9_][a-z0-9_-]{0,62})*$`)

// Parse reads a ws, wss, http or https URL, or a bare host. A bare host uses
// TLS, but for localhost with a port.
func Parse(s string) (Endpoint, error) {
	e, err := parse(strings.TrimSpace(s))
	if err != nil {
		return Endpoint{}, fmt.Errorf("%.120q is not a server URL: %w", s, err)
	}
	return e, nil
}

func parse(s string) (Endpoint, error) {
	if len(s) > 512 {
		return Endpoint{}, errors.New("it is too long")
	}
	if !strings.Contains(s, "://") {
		if strings.HasPrefix(strings.ToLower(s), "localhost:") {
			s = "http://" + s
		} else {
			s = "https://" + s
		}
	}
	u, err := url.Parse(s)
	if err != nil {
		return Endpoint{}, errors.Unwrap(err)
	}
	var e Endpoint
	switch u.Scheme {
	case "https", "wss":
		e.TLS = true
	case "http", "ws":
	default:
		return e, errors.New("its scheme must be wss, ws, https or http")
	}
	if u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return e, errors.New("it may not have a user, query or fragment")
	}
	e.Prefix = strings.TrimRight(u.EscapedPath(), "/")
	if n := len(e.Prefix) - len(firehose.Path); n >= 0 && strings.EqualFold(e.Prefix[n:], firehose.Path) {
		e.Prefix = e.Prefix[:n]
	}
	e.Host, err = HostOf(u)
	return e, err
}

// CutPDSPrefix removes the "pds::" that marks a direct PDS in a list of relays.
func CutPDSPrefix(s string) (rest string, found bool) {
	const prefix = "pds::"
	if len(s) >= len(prefix) && strings.EqualFold(s[:len(prefix)], prefix) {
		return s[len(prefix):], true
	}
	return s, false
}

// HostOf returns a URL's host in normal form.
func HostOf(u *url.URL) (string, error) {
	host := strings.TrimSuffix(strings.ToLower(u.Hostname()), ".")
	if addr, err := netip.ParseAddr(host); err == nil && addr.Is6() {
		host = "[" + addr.String() + "]"
	} else if len(host) > 253 || !hostname.MatchString(host) {
		return "", errors.New("it needs a valid hostname")
	}
	if u.Port() == "" {
		return host, nil
	}
	port, err := strconv.ParseUint(u.Port(), 10, 16)
	if err != nil || port == 0 {
		return "", errors.New("its port must be from 1 to 65535")
	}
	if secure := u.Scheme == "https" || u.Scheme == "wss"; secure && port == 443 || !secure && port == 80 {
		return host, nil
	}
	return host + ":" + strconv.FormatUint(port, 10), nil
}

// HTTP returns the base URL for requests, without a trailing slash.
func (e Endpoint) HTTP() string { return e.url("http") }

// String returns the base URL for WebSockets, which also names a source.
func (e Endpoint) String() string { return e.url("ws") }

func (e Endpoint) url(scheme string) string {
	if e.TLS {
		scheme += "s"
	}
	return scheme + "://" + e.Host + e.Prefix
}

// XRPC returns the URL of a query.
func (e Endpoint) XRPC(method string, params url.Values) string {
	if len(params) == 0 {
		return e.HTTP() + "/xrpc/" + method
	}
	return e.HTTP() + "/xrpc/" + method + "?" + params.Encode()
}

// ID stands for a host or a source in stored records. Zero means none.
type ID uint64

// IDOf returns the ID of a host or of a source's URL.
func IDOf(name string) ID {
	if name == "" {
		return 0
	}
	digest := sha256.Sum256([]byte(name))
	return ID(binary.BigEndian.Uint64(digest[:]))
}
