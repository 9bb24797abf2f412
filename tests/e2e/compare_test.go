package e2e_test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/network/compare"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func TestCompareExitCodes(t *testing.T) {
	net := network(t)
	whole, holed, closed := net.NewRelay(), net.NewRelay(), net.NewRelay()
	closed.Refuse("/", 503)
	a := net.NewAccount(net.NewPDS(), plain)
	run := func(first, second *simnet.Host) (code int, report, log string) {
		var out, progress strings.Builder
		cmd := exec.Command(caddyBinary(t), "hydrant", "compare", first.URL(), second.URL(), "--for", "2s", "--wait", "1s", "--plc", net.PLC.URL(), "--json")
		cmd.Stdout, cmd.Stderr = &out, &progress
		dials := len(second.Dials())
		require.NoError(t, cmd.Start())
		if first != closed {
			testclient.Eventually(t, "it connects", func() bool { return len(second.Dials()) > dials })
			events := testclient.These(a.Post("one"), a.Post("two"), a.Post("three"))
			whole.Emit(events...)
			holed.Emit(events[0], events[2])
		}
		_ = cmd.Wait()
		return cmd.ProcessState.ExitCode(), out.String(), progress.String()
	}

	code, report, log := run(holed, whole)
	require.Equal(t, 1, code, log)
	require.Contains(t, log, " of 2s: ")
	require.Equal(t, []compare.PDS{{Host: a.Home().Name(), First: compare.Faults{Lacks: 1, LacksCommits: 1}}}, testclient.Decode[compare.Report](t, []byte(report)).ByPDS)

	code, report, log = run(whole, holed)
	require.Zero(t, code, log)
	require.Equal(t, int64(1), testclient.Decode[compare.Report](t, []byte(report)).Second.Lacks)

	code, _, log = run(closed, whole)
	require.Equal(t, 2, code)
	require.Contains(t, log, "HTTP 503")
}
