package outbound

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"time"
)

// maxAddresses bounds how many of a name's addresses are tried.
const maxAddresses = 4

// Lookup returns the addresses of a name.
type Lookup func(ctx context.Context, name string) ([]netip.Addr, error)

// GetOnce reads an answer of at most limit bytes, within the request timeout,
// from a host that will not be asked again soon, so no connection is kept. Names
// are resolved by lookup, and its addresses are guarded as any others are.
func (c *Client) GetOnce(ctx context.Context, lookup Lookup, target string, limit int64) ([]byte, error) {
	single := &Client{timing: c.timing, http: &http.Client{Transport: once{c, lookup}, CheckRedirect: c.http.CheckRedirect}}
	body, _, err := single.getSmall(ctx, target, limit)
	return body, err
}

// IsBadAnswer reports whether err is that of a 200 answer which was too large or unreadable.
func IsBadAnswer(err error) bool { return errors.Is(err, errBadAnswer) }

// once is a transport whose connections serve one request each.
type once struct {
	client *Client
	lookup Lookup
}

func (o once) RoundTrip(req *http.Request) (*http.Response, error) {
	r, err := o.client.routeTo(req.URL)
	if err != nil {
		return nil, err
	}
	transport := r.transport.Clone()
	transport.DisableKeepAlives = true
	// The transport's own context would let a dial outlive its request.
	transport.DialContext = func(_ context.Context, network, address string) (net.Conn, error) {
		return o.dial(req.Context(), *r.dialer, network, address)
	}
	defer transport.CloseIdleConnections()
	return transport.RoundTrip(req)
}

func (o once) dial(ctx context.Context, dialer net.Dialer, network, address string) (net.Conn, error) {
	name, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	if _, err := netip.ParseAddr(name); err == nil {
		return dialer.DialContext(ctx, network, address)
	}
	addrs, err := o.lookup(ctx, name)
	if err != nil {
		return nil, err
	}
	addrs = addrs[:min(len(addrs), maxAddresses)]
	dialer.Timeout /= time.Duration(max(len(addrs), 1)) // so that a dead address leaves time for the next
	for _, addr := range addrs {
		conn, failed := dialer.DialContext(ctx, network, net.JoinHostPort(addr.Unmap().String(), port))
		if failed == nil {
			return conn, nil
		}
		err = cmp.Or(err, failed)
	}
	return nil, cmp.Or(err, error(&net.DNSError{Err: "no address", Name: name, IsNotFound: true}))
}
