package outbound

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

func TestLooksPublic(t *testing.T) {
	for address, want := range map[string]bool{
		"pds.example.com": true, "wss://pds.example.com:8443": true, "internal.example.com": true, "8.8.8.8": true, "[2606:4700::1]": true,
		"ws://pds.example.com": false, "http://8.8.8.8": false, "pds": false, "pds:3000": false, "https://localhost:3000": false,
		"pds.internal": false, "PDS.Local.": false, "pds.home.arpa:8443": false, "pds.default.svc": false,
		"10.0.0.1": false, "127.0.0.1:3000": false, "100.64.0.1": false, "[::1]": false, "[fd00::1]:3000": false,
	} {
		e, err := endpoint.Parse(address)
		require.NoError(t, err)
		require.Equal(t, want, LooksPublic(e), address)
	}
}
