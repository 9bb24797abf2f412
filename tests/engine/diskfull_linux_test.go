package engine_test

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// TestFullDisk makes writes fail part of the way, through the process's file
// size limit. That would also hit other tests, and the log that go test keeps
// for its cache, so it runs in a process of its own.
func TestFullDisk(t *testing.T) {
	const alone = "HYDRANT_TEST_ALONE"
	if os.Getenv(alone) == "" {
		t.Parallel()
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestFullDisk$", "-test.v")
		cmd.Env = append(os.Environ(), alone+"=1")
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", output)
		require.Contains(t, string(output), "--- PASS: TestFullDisk")
		return
	}
	net := serialNetwork(t)
	host := net.NewPDS()
	a, joined := host.Join(plain)
	n := start(t, net, pds(host), indexing(api.Filter{Mode: api.ModeFull}))
	out := n.expecting()
	out.also(joined...)

	var unlimited syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &unlimited))
	makeRoom := func() { require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &unlimited)) }
	defer makeRoom()
	require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 10_000, Max: unlimited.Max}))

	waiting := append(testclient.These(a.Post(strings.Repeat("x", 20_000))), posts(a, 200)...)
	host.Emit(waiting...)
	n.awaitNotice(api.NoticeStorageFailed)
	n.Do("GET", "/xrpc/_health", "").Is(503, "file too large")
	n.Do("PUT", "/admin/pds/banned", `{"host": "a.test"}`).Is(500, "file too large")
	n.Firehose("cursor=0").Expect(joined)

	makeRoom()
	out.also(waiting...)
	n.awaitNotice(api.NoticeStorageRecovered)
	n.Do("GET", "/xrpc/_health", "").Is(200)
	n.AwaitIndexed(a)
	n.restart()
	n.Firehose("cursor=0").Expect(out.want)
	n.Admin("GET", "/pds/banned", "").Is(200, "[]")
}
