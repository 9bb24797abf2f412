package endpoint

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSpellings(t *testing.T) {
	for want, spellings := range map[string][]string{
		"wss://pds.example.com": {
			"pds.example.com", " https://PDS.Example.com/ ", "WSS://pds.example.com:443", "pds.example.com.",
			"wss://pds.example.com/xrpc/com.atproto.sync.subscribeRepos/", "PDS.EXAMPLE.COM/XRPC/COM.ATPROTO.SYNC.SUBSCRIBEREPOS",
		},
		"ws://pds.example.com":        {"http://pds.example.com:80"},
		"wss://pds.example.com:80":    {"pds.example.com:80", "https://pds.example.com:080"},
		"ws://localhost:2583":         {"LocalHost:2583", "http://localhost:2583/"},
		"wss://127.0.0.1:2583":        {"127.0.0.1:2583"},
		"ws://[::1]:9":                {"ws://[0:0::1]:9"},
		"wss://example.com/the/Relay": {"example.com/the/Relay/xrpc/com.atproto.sync.subscribeRepos"},
	} {
		for _, spelling := range append(spellings, want) {
			e, err := Parse(spelling)
			require.NoError(t, err)
			require.Equal(t, want, e.String(), spelling)
		}
	}
	for _, bad := range []string{"", "ftp://a.test", "a b", "a.test:0", "a.test:70000", "me@a.test", "a.test?cursor=1", "wss://", "<b>.test", "a..test", "*.test"} {
		_, err := Parse(bad)
		require.Error(t, err, bad)
	}
}

func TestGlob(t *testing.T) {
	for _, c := range []struct {
		glob, host string
		match      bool
	}{
		{"*.Bsky.Network", "a.b.bsky.network", true}, {"*.bsky.network", "bsky.network", false},
		{"*.bsky.network", "a.bsky.network:8443", true}, {"*.bsky.network", "a.bsky.network.evil.test", false},
		{"pds?.test", "pds1.test", true}, {"pds?.test", "pds12.test", false}, {"*", "anything", true},
		{"https://PDS.test/", "pds.test:99", true}, {"pds.test:99", "pds.test", false}, {"localhost:*", "localhost:1", true},
		{"[::1]", "[::1]:9", true}, {"a*b*c", "aXbbYcc", true},
	} {
		glob, err := ParseGlob(c.glob)
		require.NoError(t, err)
		require.Equal(t, c.match, glob.Match(c.host), "%s on %s", c.glob, c.host)
	}
}
