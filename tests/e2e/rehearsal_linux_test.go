package e2e_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/livenet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/rehearsal"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// The benchmark's rehearsal, at a twentieth of the hosts. It leaves speed to the benchmark.
func TestRehearsal(t *testing.T) {
	r, err := rehearsal.Run(newServer(t, caddyBinary(t)).Caddy, rehearsal.Plan{
		Shape:   livenet.Shape{Listed: 300, Alive: 100, LookupTime: 150 * time.Millisecond, LookupRate: 200},
		Example: string(fixture.Read(t, fixture.Path("Caddyfile.example"))),
		Length:  15 * time.Second, Rate: 500, Surge: 2000, Wait: testclient.Patience,
		Progress: func(line string) { t.Log(line) },
	})
	require.NoError(t, err)
	require.Zero(t, r.Missing, "%+v\n%+v", r.Compare, r.Stats.Rejected)
	require.Zero(t, r.Unexpected)
	require.Zero(t, r.Compare.First.LacksCommits+r.Compare.First.Reorders+r.Compare.Second.LacksCommits, "%+v", r.Compare)
	require.Greater(t, r.Compare.Shared, int64(r.Events*99/100))
	require.InDelta(t, 0.2, float64(r.Accounts)/float64(r.Events), 0.02)
	require.Zero(t, r.Stats.Rejected["account_limit"])
	require.Less(t, r.PeakMB, 600.0)
}
