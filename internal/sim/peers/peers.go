// Package peers runs Bluesky's own programs from indigo, for the tests and the
// benchmark that hold this project against them.
package peers

import (
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
)

const indigo = "github.com/bluesky-social/indigo"

// Install returns the path of one of indigo's commands at the version in go.mod.
// The first call builds it, which takes minutes, into the user's cache.
func Install(name string) (string, error) {
	listed, err := exec.Command("go", "list", "-m", "-f", "{{.Version}}", indigo).Output()
	if err != nil {
		return "", fmt.Errorf("finding indigo's version: %w", err)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	version := strings.TrimSpace(string(listed))
	path := filepath.Join(cache, "caddy-hydrant", "bench", version, name)
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	log.Printf("installing indigo's %s, which takes some minutes", name)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return "", err
	}
	// Two test binaries may install at once, and neither may run the other's half-written file.
	staging, err := os.MkdirTemp(filepath.Dir(path), "install")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(staging)
	cmd := exec.Command("go", "install", indigo+"/cmd/"+name+"@"+version)
	cmd.Env = append(os.Environ(), "GOBIN="+staging)
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("installing indigo's %s: %w\n%s", name, err, out)
	}
	return path, os.Rename(filepath.Join(staging, name), path)
}

// Start runs one of indigo's commands in dir, and waits until it listens on
// port. The arguments must replace every default host, which are public ones.
func Start(name, dir string, port int, args ...string) (*process.Process, error) {
	path, err := Install(name)
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(path, args...)
	cmd.Dir, cmd.Env = dir, []string{"LOG_LEVEL=error", "HOME=" + dir}
	p, err := process.Start(cmd, filepath.Join(dir, "log"))
	if err != nil {
		return nil, err
	}
	if err := p.AwaitPort(port); err != nil {
		p.Kill()
		return nil, err
	}
	return p, nil
}
