package main

import (
	"fmt"
	"log"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

const indigo = "github.com/bluesky-social/indigo"

// The builds of Caddy.
const (
	pureGo = "hydrant"
	cgo    = "hydrant+libsecp256k1"
)

var loopback = netip.MustParseAddr("127.0.0.1")

// programs builds what the scenarios run, once.
type programs struct{ built map[string]string }

func (p *programs) path(name string) string {
	if p.built[name] != "" {
		return p.built[name]
	}
	path, xcaddyTags := filepath.Join(cacheDir(), name), "nobadger,nomysql,nopgx"
	switch name {
	case pureGo:
		check(process.Build(path, "./cmd/caddy", []string{"CGO_ENABLED=0"}, "-trimpath", "-tags", xcaddyTags))
	case cgo:
		check(process.Build(path, "./cmd/caddy", []string{"CGO_ENABLED=1"}, "-tags", "libsecp256k1"))
	case "nats-server":
		check(process.Build(path, process.NATSPackage, nil))
	default:
		path = installPeer(name)
	}
	p.built[name] = path
	return path
}

// installPeer installs one of indigo's commands at the version in go.mod.
func installPeer(name string) string {
	version := strings.TrimSpace(string(must(exec.Command("go", "list", "-m", "-f", "{{.Version}}", indigo).Output())))
	dir := filepath.Join(cacheDir(), version)
	if _, err := os.Stat(filepath.Join(dir, name)); err != nil {
		log.Printf("installing indigo's %s, which takes some minutes", name)
		cmd := exec.Command("go", "install", indigo+"/cmd/"+name+"@"+version)
		cmd.Env, cmd.Stderr = append(os.Environ(), "GOBIN="+dir), os.Stderr
		check(cmd.Run())
	}
	return filepath.Join(dir, name)
}

func (b *bench) prepareCaddy(build string, options ...string) *process.Caddy {
	c := process.NewCaddy(b.path(build), b.newDir())
	b.configure(c, options...)
	return c
}

func (b *bench) configure(c *process.Caddy, options ...string) {
	check(c.Configure(process.OpenAdmin, append(b.commonOptions(), options...)...))
}

func (b *bench) commonOptions() []string {
	// The limiter runs, with a limit that it never reaches.
	return []string{"plc " + b.net.PLC.URL(), "allow_private_hosts", "rate_tier default 1000000/0/0/0"}
}

// secureCaddy runs a Caddy with one site, over TLS.
func (b *bench) secureCaddy(build string, authority *simnet.Authority, global, site string) *subject {
	c := process.NewCaddy(b.path(build), b.newDir())
	url, directive, err := c.Secure(authority.RootPEM(), authority.IssuePEM(loopback))
	check(err)
	check(c.Write(global, url+" {\n"+directive+"\n"+site+"\n}"))
	s := b.launch(build, c)
	s.url, s.tls = url, authority.Client()
	return s
}

func (b *bench) secureHydrant(build string, authority *simnet.Authority, options ...string) *subject {
	return b.secureCaddy(build, authority, "hydrant {\n"+strings.Join(append(b.commonOptions(), options...), "\n")+"\n}", process.OpenAdmin)
}

func (b *bench) launch(name string, c *process.Caddy) *subject {
	check(c.Start())
	b.cleanup = append(b.cleanup, c.Kill)
	return &subject{Process: c.Process, name: name, url: c.URL(), caddy: c}
}

func (b *bench) hydrant(build string, options ...string) *subject {
	return b.launch(build, b.prepareCaddy(build, options...))
}

func sources(option string, hosts ...*simnet.Host) string {
	for _, h := range hosts {
		option += " " + h.URL()
	}
	return option
}

// peer runs one of indigo's commands in dir. Its arguments must name no default host.
func (b *bench) peer(name, dir string, port int, args ...string) *subject {
	cmd := exec.Command(b.path(name), args...)
	cmd.Dir, cmd.Env = dir, []string{"LOG_LEVEL=error", "HOME=" + dir}
	p := must(process.Start(cmd, filepath.Join(dir, "log")))
	b.cleanup = append(b.cleanup, p.Kill)
	check(p.AwaitPort(port))
	return &subject{Process: p, name: "indigo " + name, url: "http://" + process.Address(port)}
}

// indigoRelay puts the hosts straight into the relay's database, since it will not crawl loopback.
func (b *bench) indigoRelay(hosts []*simnet.Host) *subject {
	dir, port := b.newDir(), process.FreePort()
	start := func() *subject {
		return b.peer("relay", dir, port, "--plc-host", b.net.PLC.URL(), "serve", "--db-url", "sqlite://relay.sqlite",
			"--bind", process.Address(port), "--metrics-listen", process.Address(port+1))
	}
	start().Kill()
	var sql strings.Builder
	for _, h := range hosts {
		fmt.Fprintf(&sql, "INSERT INTO host (hostname, no_ssl, trusted, status, account_limit, last_seq) VALUES ('%s', 1, 1, 'active', 10000000, -1);", h.Name())
	}
	insert := exec.Command("sqlite3", filepath.Join(dir, "relay.sqlite"))
	insert.Stdin = strings.NewReader("BEGIN;" + sql.String() + "COMMIT;")
	if out, err := insert.CombinedOutput(); err != nil {
		check(fmt.Errorf("running sqlite3: %w %s", err, out))
	}
	return start()
}

func (b *bench) rainbow(upstream *simnet.Host) *subject {
	port := process.FreePort()
	return b.peer("rainbow", b.newDir(), port, "--upstream-host", upstream.URL(), "--collectiondir-host", upstream.URL(),
		"--api-listen", process.Address(port), "--metrics-listen", process.Address(port+1))
}

func (b *bench) tap() *subject {
	port := process.FreePort()
	return b.peer("tap", b.newDir(), port, "run", "--bind", process.Address(port), "--plc-url", b.net.PLC.URL(),
		"--relay-url", b.net.NewRelay().URL(), "--disable-acks")
}
