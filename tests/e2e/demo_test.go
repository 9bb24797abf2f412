package e2e_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
)

func TestDemo(t *testing.T) {
	out := command(t, t.TempDir(), built("demo", module+"/cmd/demo")(t), "-for", "4s", "-port", fmt.Sprint(process.FreePort()))
	require.Regexp(t, `Dashboard +http://127\.0\.0\.1:\d+/admin/\n +Login +admin / \w{16}\n`, out)
	require.Regexp(t, `\d+ verified +did:plc:\w+ +create `, out)
	require.Regexp(t, `Backlinks +http://\S+getBacklinks\?subject=at://`, out)
}
