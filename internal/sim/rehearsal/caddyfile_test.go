package rehearsal

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
)

func TestTheExampleStaysOnLoopback(t *testing.T) {
	example := string(fixture.Read(t, fixture.Path("Caddyfile.example")))
	moved, err := onLoopback(example, places{seed: "SEED", plc: "PLC"})
	require.NoError(t, err)
	require.Contains(t, moved, "seed SEED\nplc PLC\n")
	require.NotContains(t, moved, "bsky")

	_, err = onLoopback(strings.Replace(example, "retention", "relay other.example\nretention", 1), places{})
	require.ErrorContains(t, err, "leave loopback")
	_, err = onLoopback(strings.Replace(example, "seed https://bsky.network", "", 1), places{})
	require.ErrorContains(t, err, "seed")
}
