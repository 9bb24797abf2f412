package ingest

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

func TestRoster(t *testing.T) {
	at := func(host string, tls bool) *source { return &source{endpoint: endpoint.Endpoint{Host: host, TLS: tls}} }
	a, plain, secure, c := at("a.test", true), at("b.test", false), at("b.test", true), at("c.test", true)
	r := roster{}.with([]*source{c, secure}, nil).with([]*source{plain, a}, nil)
	require.Equal(t, roster{a, plain, secure, c}, r)
	require.Equal(t, roster{plain, secure}, r.on("b.test"))
	require.Empty(t, r.on("b"))
	require.Empty(t, r.on("z.test"))
	require.Equal(t, r, r.after(""))
	require.Equal(t, roster{c}, r.after("b.test"))

	replacement := at("c.test", true)
	next := r.with([]*source{replacement}, []*source{a, c})
	require.Len(t, next, 3)
	require.Same(t, replacement, next[2])
	require.Equal(t, roster{a, plain, secure, c}, r, "readers of the old one see no change")
}
