package handles

import (
	"context"
	"errors"
	"net"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
)

func TestParseServer(t *testing.T) {
	for given, want := range map[string]string{
		"192.0.2.1": "192.0.2.1:53", "192.0.2.1:5353": "192.0.2.1:5353", "2001:db8::1": "[2001:db8::1]:53", "[::1]": "[::1]:53",
		"[::1]:54": "[::1]:54", "DNS.test": "dns.test:53", "localhost:80": "localhost:80",
		"": "", "udp://192.0.2.1": "", "192.0.2.1:0": "", "192.0.2.1:dns": "", "192.0.2.1:70000": "", "a.test/dns-query": "",
	} {
		got, err := ParseServer(given)
		if want == "" {
			require.Error(t, err, given)
		}
		require.Equal(t, want, got, given)
	}
}

func TestDIDsAmong(t *testing.T) {
	require.Empty(t, didsAmong([]string{"did:web:a.test", "did=", "did=alice", "v=spf1"}))
	require.Equal(t, []syntax.DID{"did:web:a.test"}, didsAmong([]string{"v=spf1", "did=did:web:a.test", "did=did:web:a.test "}))
	require.Len(t, didsAmong([]string{"did=did:web:a.test", "did=did:web:b.test"}), 2)
}

func TestDeniesHandle(t *testing.T) {
	for err, want := range map[error]bool{
		&outbound.StatusError{Code: 404}: true, &outbound.StatusError{Code: 403}: true, outbound.ErrRefused: true, &net.DNSError{IsNotFound: true}: true,
		&outbound.StatusError{Code: 429}: false, &outbound.StatusError{Code: 503}: false, context.DeadlineExceeded: false, &net.DNSError{IsTimeout: true}: false,
	} {
		require.Equal(t, want, deniesHandle(err), err)
	}
}

func TestMemoKeepsOnlyWhatStillHolds(t *testing.T) {
	m := newMemo[string, int](lifetimes{found: time.Hour, missing: time.Hour})
	kept := func(ctx context.Context, key string, during func() error) bool {
		_, _ = m.get(ctx, key, func(context.Context, string) (int, error) { return 1, during() })
		_, ok := m.cached(key)
		return ok
	}
	require.True(t, kept(t.Context(), "found", func() error { return nil }))
	require.True(t, kept(t.Context(), "missing", func() error { return ErrNotFound }))
	require.False(t, kept(t.Context(), "expired", func() error { return errors.New("down") }))
	require.False(t, kept(t.Context(), "changed", func() error { m.forget("changed"); return nil }))
	ctx, cancel := context.WithCancel(t.Context())
	require.False(t, kept(ctx, "abandoned", func() error { cancel(); return ErrNotFound }))
	require.Empty(t, m.flights)
}
