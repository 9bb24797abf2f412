// Package deploy_test checks the files in deploy, as far as that goes without running them.
package deploy_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
)

func read(t *testing.T, name string) string { return string(fixture.Read(t, fixture.Path(name))) }

// complaints returns what systemd has against a unit. It exits with 0 for a line
// that it only ignores, and may also complain of the machine's own units.
func complaints(t *testing.T, unit string) []string {
	analyze, err := exec.LookPath("systemd-analyze")
	if err != nil {
		fixture.Missing(t, "systemd-analyze on the PATH")
	}
	// The program must exist, though it is not run.
	path := filepath.Join(t.TempDir(), "caddy.service")
	require.NoError(t, os.WriteFile(path, []byte(strings.ReplaceAll(unit, "/usr/local/bin/caddy", analyze)), 0o644))
	out, err := exec.Command(analyze, "verify", path).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return regexp.MustCompile(`.*caddy\.service.*`).FindAllString(string(out), -1)
}

func TestSystemdAcceptsTheUnit(t *testing.T) {
	unit := read(t, "deploy/caddy.service")
	require.Empty(t, complaints(t, unit))
	require.NotEmpty(t, complaints(t, strings.Replace(unit, "Restart=", "Restrat=", 1)), "the check can fail")
}

// The image is not built here, but the README's command is, by tests/e2e.
func TestTheImageBuildsAsTheREADMEDoes(t *testing.T) {
	for _, line := range []string{`M=\S+`, `xcaddy build .*`} {
		want := regexp.MustCompile(`(?m)^` + line).FindString(read(t, "README.md"))
		require.NotEmpty(t, want)
		require.Contains(t, read(t, "deploy/Dockerfile"), want)
	}
}
