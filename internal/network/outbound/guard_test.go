package outbound

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

func TestOnlyPublicAddressesPass(t *testing.T) {
	for _, host := range strings.Fields(`127.0.0.1 10.1.2.3 172.16.0.1 192.168.1.1 169.254.169.254 100.64.0.1 0.0.0.0 0.1.2.3
		224.0.0.1 255.255.255.255 198.18.0.1 [::1] [::] [fe80::1%eth0] [fd00::1] [::ffff:10.0.0.1] [64:ff9b::a00:1] [2002:a00:1::] [::10.0.0.1] [ff02::1]`) {
		require.ErrorIs(t, refusePrivate("tcp", host+":443", nil), ErrRefused, host)
	}
	for _, host := range []string{"93.184.216.34", "[2606:2800:220:1::1]", "[64:ff9b::5db8:d822]"} {
		require.NoError(t, refusePrivate("tcp", host+":443", nil), host)
	}
}

func TestRedirectRules(t *testing.T) {
	tls, plain := &url.URL{Scheme: "wss"}, &url.URL{Scheme: "ws"}
	require.NoError(t, checkRedirect(plain, tls, maxRedirects))
	require.ErrorContains(t, checkRedirect(tls, plain, 1), "from TLS to plain")
	require.ErrorContains(t, checkRedirect(tls, tls, maxRedirects+1), "redirects")
}

func TestGuardHoldsOnEveryPath(t *testing.T) {
	var reached atomic.Int64
	inner := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { reached.Add(1) }))
	defer inner.Close()
	named := httptest.NewServer(http.RedirectHandler(inner.URL, http.StatusFound))
	defer named.Close()
	namedHost, err := endpoint.Parse(named.URL)
	require.NoError(t, err)
	c := New(timing.Default())
	defer c.Close()
	c.Trust("test", []string{namedHost.Host})

	get := func(target string) error {
		resp, err := c.Get(t.Context(), target)
		if err == nil {
			err = resp.Body.Close()
		}
		return err
	}
	require.ErrorIs(t, get(inner.URL), ErrRefused)
	require.ErrorIs(t, get(named.URL), ErrRefused, "a named host may not redirect inward")
	_, err = c.Subscribe(t.Context(), namedHost, 0, 1024)
	require.ErrorIs(t, err, ErrRefused)
	_, err = c.guarded.dialer.Dial("tcp", strings.Replace(inner.URL, "http://127.0.0.1", "localhost", 1))
	require.ErrorIs(t, err, ErrRefused, "a name is checked on what it resolves to")
	require.Zero(t, reached.Load())

	c.AllowPrivate(true)
	require.NoError(t, get(named.URL))
	require.Equal(t, int64(1), reached.Load())
}
