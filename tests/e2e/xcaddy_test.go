package e2e_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
)

func command(t testing.TB, dir, name string, args ...string) string {
	t.Helper()
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

// xcaddy builds the source in dir as the manual says, and returns the binary.
func xcaddy(t testing.TB, dir, output string, more ...string) string {
	t.Helper()
	args := slices.Concat([]string{"build", "v2.11.9", "--with", module + "@v0.0.0"}, more, []string{"--replace", module + "=.", "--output", output})
	command(t, dir, tool(t, "xcaddy"), args...)
	return output
}

// plainBuild is the README's xcaddy build of this checkout.
func plainBuild(t testing.TB) string {
	output := filepath.Join(binDir, "xcaddy-plain")
	if _, err := os.Stat(output); err == nil {
		return output
	}
	return xcaddy(t, fixture.Path(), output)
}

func TestBuildsOutsideTheCheckout(t *testing.T) {
	tool(t, "xcaddy")
	checkout, err := filepath.Abs(fixture.Path())
	require.NoError(t, err)
	if _, err := os.Stat(filepath.Join(checkout, ".git")); err != nil {
		fixture.Missing(t, "a git checkout")
	}
	relays := func(binary string, withNATS bool) {
		require.Equal(t, withNATS, strings.Contains(command(t, ".", binary, "build-info"), "nats-io"))
		sim := network(t)
		hosts, _, events := populate(sim, 2, 2)
		newServer(t, binary).run(simulated(sim, pds(hosts...))).Firehose("cursor=0").Expect(events)
	}

	unpacked := t.TempDir()
	command(t, checkout, "git", "archive", "--output", filepath.Join(unpacked, "source.tar.gz"), "HEAD")
	command(t, unpacked, "tar", "xzf", "source.tar.gz")
	relays(xcaddy(t, unpacked, filepath.Join(unpacked, "caddy")), false)

	cloned := t.TempDir()
	command(t, cloned, "git", "clone", "--quiet", "file://"+checkout, ".")
	relays(xcaddy(t, cloned, filepath.Join(cloned, "caddy"), "--with", module+"/nats"), true)
}
