package process

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// NATSPackage is the server that Build can make, at the version in go.mod.
const NATSPackage = "github.com/nats-io/nats-server/v2"

// Build compiles a main package with the module in the working directory.
func Build(output, pkg string, env []string, flags ...string) error {
	cmd := exec.Command("go", slices.Concat([]string{"build", "-o", output}, flags, []string{pkg})...)
	cmd.Env = append(os.Environ(), env...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building %s: %w\n%s", pkg, err, out)
	}
	return nil
}

// NATS is one JetStream server, which keeps its port and its data across restarts.
type NATS struct {
	*Process
	Binary, Dir string
	// Port serves clients, and the next one the cluster's routes.
	Port int
}

// NewNATS prepares a server that lives in dir.
func NewNATS(binary, dir string) *NATS { return &NATS{Binary: binary, Dir: dir, Port: FreePort()} }

// URL is where clients connect.
func (n *NATS) URL() string { return "nats://" + Address(n.Port) }

// Name is the server's name in its cluster.
func (n *NATS) Name() string { return fmt.Sprint("n", n.Port) }

// Start runs the server with further settings, in a cluster if peers are given.
func (n *NATS) Start(settings string, peers ...*NATS) (err error) {
	config := fmt.Sprintf("server_name: %s\nlisten: %q\njetstream { store_dir: %q }\n%s\n", n.Name(), Address(n.Port), n.Dir, settings)
	if len(peers) > 0 {
		var routes []string
		for _, peer := range peers {
			routes = append(routes, fmt.Sprintf("%q", "nats://"+Address(peer.Port+1)))
		}
		config += fmt.Sprintf("cluster { name: test, listen: %q, routes: [%s] }\n", Address(n.Port+1), strings.Join(routes, ","))
	}
	path := filepath.Join(n.Dir, "nats.conf")
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		return err
	}
	if n.Process, err = Start(exec.Command(n.Binary, "-c", path), filepath.Join(n.Dir, "nats.log")); err != nil {
		return err
	}
	return n.AwaitPort(n.Port)
}
