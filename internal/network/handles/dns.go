package handles

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// ParseServer reads a DNS server, as a host with or without a port, and returns it with one.
func ParseServer(s string) (string, error) {
	if addr, err := netip.ParseAddr(strings.Trim(s, "[]")); err == nil {
		return netip.AddrPortFrom(addr, 53).String(), nil
	}
	u := &url.URL{Host: s}
	host, err := endpoint.HostOf(u)
	if err != nil {
		return "", fmt.Errorf("%.120q is not a DNS server such as 192.0.2.1 or 192.0.2.1:53", s)
	}
	if _, _, err := net.SplitHostPort(host); err != nil {
		host += ":" + cmp.Or(u.Port(), "53")
	}
	return host, nil
}

// nameServers asks its resolvers in order, until one knows.
type nameServers struct {
	resolvers []*net.Resolver
	// each bounds the wait for one of them.
	each time.Duration
}

// newNameServers uses the system's resolver if there are no servers.
func newNameServers(servers []string, within time.Duration) nameServers {
	if len(servers) == 0 {
		return nameServers{[]*net.Resolver{net.DefaultResolver}, within}
	}
	ns := nameServers{each: within / time.Duration(len(servers))}
	for _, server := range servers {
		ns.resolvers = append(ns.resolvers, &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, server)
		}})
	}
	return ns
}

func noSuchName(err error) bool {
	e, ok := errors.AsType[*net.DNSError](err)
	return ok && e.IsNotFound
}

// ask roots the name, or a search domain with a wildcard could answer for any handle.
func ask[T any](ctx context.Context, ns nameServers, name string, query func(*net.Resolver, context.Context, string) (T, error)) (answer T, err error) {
	for _, resolver := range ns.resolvers {
		one, cancel := context.WithTimeout(ctx, ns.each)
		answer, err = query(resolver, one, strings.TrimSuffix(name, ".")+".")
		cancel()
		if err == nil || noSuchName(err) {
			break
		}
	}
	if e, ok := errors.AsType[*net.DNSError](err); ok {
		bare := *e
		bare.Server, err = "", &bare // it names the system's server, even where another was asked
	}
	return answer, err
}

func (ns nameServers) texts(ctx context.Context, name string) ([]string, error) {
	return ask(ctx, ns, name, (*net.Resolver).LookupTXT)
}

func (ns nameServers) addresses(ctx context.Context, name string) ([]netip.Addr, error) {
	return ask(ctx, ns, name, func(r *net.Resolver, ctx context.Context, name string) ([]netip.Addr, error) {
		return r.LookupNetIP(ctx, "ip", name)
	})
}
