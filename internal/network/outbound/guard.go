package outbound

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"syscall"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// ErrRefused marks an address that was learned from the network and may not be dialled.
var ErrRefused = errors.New("only public TLS addresses are dialled without allow_private_hosts")

var (
	globalIPv6 = netip.MustParsePrefix("2000::/3")
	nat64      = netip.MustParsePrefix("64:ff9b::/96")
	// special lists the ranges that IsGlobalUnicast and IsPrivate let through.
	special = prefixes("0.0.0.0/8", "100.64.0.0/10", "192.0.0.0/24", "192.0.2.0/24", "192.88.99.0/24",
		"198.18.0.0/15", "198.51.100.0/24", "203.0.113.0/24", "240.0.0.0/4",
		"2001::/23", "2001:db8::/32", "2002::/16", "3fff::/20")
)

func prefixes(ranges ...string) (out []netip.Prefix) {
	for _, r := range ranges {
		out = append(out, netip.MustParsePrefix(r))
	}
	return out
}

func public(addr netip.Addr) bool {
	addr = addr.Unmap()
	if nat64.Contains(addr) {
		addr = netip.AddrFrom4([4]byte(addr.AsSlice()[12:]))
	}
	if !addr.IsGlobalUnicast() || addr.IsPrivate() || addr.Is6() && !globalIPv6.Contains(addr) {
		return false
	}
	for _, p := range special {
		if p.Contains(addr) {
			return false
		}
	}
	return true
}

// refusePrivate runs on the resolved address just before connecting, so a name
// cannot change its answer between the check and the dial.
func refusePrivate(_, address string, _ syscall.RawConn) error {
	if to, err := netip.ParseAddrPort(address); err != nil || !public(to.Addr()) {
		return ErrRefused
	}
	return nil
}

// Check returns ErrRefused for an endpoint that is plainly not allowed. It
// resolves no name, so a dial may still be refused.
func (c *Client) Check(e endpoint.Endpoint) error {
	if c.trusts(e.Host) {
		return nil
	}
	name := e.Host
	if colon := strings.LastIndexByte(name, ':'); colon > strings.LastIndexByte(name, ']') {
		name = name[:colon]
	}
	addr, err := netip.ParseAddr(strings.Trim(name, "[]"))
	if !e.TLS || err == nil && !public(addr) || name == "localhost" {
		return fmt.Errorf("%s: %w", e.HTTP(), ErrRefused)
	}
	return nil
}

// AllowPrivate turns the guard off, or on again.
func (c *Client) AllowPrivate(allow bool) { c.allowPrivate.Store(allow) }

// Trust replaces one owner's list of hosts that the operator named.
func (c *Client) Trust(owner string, hosts []string) {
	set := make(map[string]bool, len(hosts))
	for _, host := range hosts {
		set[host] = true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.named[owner] = set
}

func (c *Client) trusts(host string) bool {
	if c.allowPrivate.Load() {
		return true
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	for _, set := range c.named {
		if set[host] {
			return true
		}
	}
	return false
}
