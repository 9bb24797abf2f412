package process

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// OpenAdmin is a site with the public routes, and the admin routes under /admin for anyone.
const OpenAdmin = `
	handle_path /admin/* {
		hydrant_admin {
			allow_unauthenticated
		}
	}
	hydrant`

// Caddy is a Caddy with its own home directory, which keeps its port across restarts.
type Caddy struct {
	*Process
	Binary, Dir string
	// Port serves the site, and the next one Caddy's own admin endpoint.
	Port int
	Env  []string
}

// NewCaddy prepares a Caddy that lives in dir.
func NewCaddy(binary, dir string) *Caddy { return &Caddy{Binary: binary, Dir: dir, Port: FreePort()} }

// URL is the base URL of a plain site on the port.
func (c *Caddy) URL() string { return "http://" + Address(c.Port) }

// ControlURL is Caddy's own admin endpoint, which has /metrics and /debug/pprof.
func (c *Caddy) ControlURL() string { return "http://" + Address(c.Port+1) }

// DataDir is hydrant's data directory.
func (c *Caddy) DataDir() string { return filepath.Join(c.Dir, "data", "caddy", "hydrant") }

// Caddyfile is the path of the configuration.
func (c *Caddy) Caddyfile() string { return filepath.Join(c.Dir, "Caddyfile") }

// Configure writes a Caddyfile with one plain site, and the given lines in its hydrant block.
func (c *Caddy) Configure(site string, hydrant ...string) error {
	return c.Write("hydrant {\n"+strings.Join(hydrant, "\n")+"\n}", c.URL()+" {"+site+"\n}")
}

// Write writes a Caddyfile that binds only loopback, and installs no root certificate.
func (c *Caddy) Write(global, sites string) error {
	text := fmt.Sprintf("{\nadmin %s\ndefault_bind 127.0.0.1\nskip_install_trust\nauto_https disable_redirects\n%s\n}\n%s\n", Address(c.Port+1), global, sites)
	return os.WriteFile(c.Caddyfile(), []byte(text), 0o600)
}

// Command returns a caddy command that uses this Caddy's directories.
func (c *Caddy) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(c.Binary, args...)
	cmd.Dir = c.Dir
	cmd.Env = append(os.Environ(), "XDG_DATA_HOME="+filepath.Join(c.Dir, "data"), "XDG_CONFIG_HOME="+filepath.Join(c.Dir, "config"))
	cmd.Env = append(cmd.Env, c.Env...)
	return cmd
}

// Start runs Caddy, and waits until every app has started.
func (c *Caddy) Start() (err error) {
	const started = "serving initial configuration"
	before := 0
	if c.Process != nil {
		before = strings.Count(c.Log(), started)
	}
	if c.Process, err = Start(c.Command("run"), filepath.Join(c.Dir, "caddy.log")); err != nil {
		return err
	}
	return c.Await(func() bool { return strings.Count(c.Log(), started) > before })
}

// Reload loads the Caddyfile again, even if it is unchanged.
func (c *Caddy) Reload() error {
	if out, err := c.Command("reload", "--force").CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	return nil
}

// Secure makes Caddy and its commands trust only one root. It returns the URL
// and the tls directive of a site that serves a certificate, given with its key.
func (c *Caddy) Secure(rootPEM, sitePEM []byte) (url, directive string, err error) {
	root, site := filepath.Join(c.Dir, "root.pem"), filepath.Join(c.Dir, "site.pem")
	c.Env = append(c.Env, "SSL_CERT_FILE="+root, "SSL_CERT_DIR="+root)
	err = errors.Join(os.WriteFile(root, rootPEM, 0o600), os.WriteFile(site, sitePEM, 0o600))
	return "https://" + Address(c.Port), fmt.Sprintf("tls %q %q", site, site), err
}
