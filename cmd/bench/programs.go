package main

import (
	"net/netip"
	"path/filepath"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/peers"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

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
		path = must(peers.Install(name))
	}
	p.built[name] = path
	return path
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
	return b.adopt(name, must(peers.Start(name, dir, port, args...)), port)
}

func (b *bench) adopt(name string, p *process.Process, port int) *subject {
	b.cleanup = append(b.cleanup, p.Kill)
	return &subject{Process: p, name: "indigo " + name, url: "http://" + process.Address(port)}
}

func (b *bench) indigoRelay(hosts []*simnet.Host) *subject {
	relay := peers.Relay{Dir: b.newDir(), Port: process.FreePort(), PLC: b.net.PLC, Hosts: hosts}
	return b.adopt("relay", must(relay.Start()), relay.Port)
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
