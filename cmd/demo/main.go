// Command demo runs a real Caddy with caddy-hydrant, fed by a simulated network
// on loopback: a relay with an index and a Jetstream, and a mirror of it.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
	"golang.org/x/crypto/bcrypt"

	_ "github.com/caddy-hydrant/caddy-hydrant"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simdns"
)

// asCaddy makes this program Caddy, so that the demo needs only one build.
const asCaddy = "HYDRANT_DEMO_CADDY"

func main() {
	if os.Getenv(asCaddy) != "" {
		caddycmd.Main()
		return
	}
	log.SetFlags(0)
	port := flag.Int("port", 2470, "the relay's port; if it is taken, a free one is used")
	length := flag.Duration("for", 0, "stop after this long (default: at Ctrl-C)")
	flag.Parse()
	if err := run(*port, *length); err != nil {
		log.Fatal(err)
	}
}

func run(port int, length time.Duration) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dir, err := os.MkdirTemp("", "hydrant-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	world := newWorld()
	defer world.Close()
	dns := simdns.Start()
	defer dns.Close()
	for _, a := range append(slices.Clone(world.accounts), world.forger, world.refused) {
		dns.SetHandle(a.Handle(), a.DID)
	}
	handles := "resolve_handles " + dns.Address()

	password := strings.ToLower(rand.Text()[:16])
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost)
	if err != nil {
		return err
	}
	site := fmt.Sprintf("\nredir /admin /admin/\nhandle_path /admin/* {\nbasic_auth {\nadmin %s\n}\nhydrant_admin\n}\nhydrant {\nhome_page\n}", hash)
	relay, err := start(filepath.Join(dir, "relay"), port, site, append(world.options(), handles)...)
	if err != nil {
		return err
	}
	defer relay.Kill()
	mirror, err := start(filepath.Join(dir, "mirror"), port+2, site, "plc "+world.PLC.URL(), "mirror "+relay.URL(), handles)
	if err != nil {
		return err
	}
	defer mirror.Kill()

	ws := strings.Replace(relay.URL(), "http", "ws", 1)
	fmt.Printf(banner, relay.URL(), password, ws, mirror.URL(), world.reviewer.DID, reviews, world.forger.DID, world.refused.DID, relay.Caddyfile(),
		world.reviewer.Handle(), world.crowded.Name(), world.likesPath())
	if length > 0 {
		ctx, stop = context.WithTimeout(ctx, length)
		defer stop()
	}
	go world.live(ctx)
	go watchLikes(ctx, relay.URL()+world.likesPath())
	return watch(ctx, ws)
}

const banner = `caddy-hydrant is relaying a simulated network. Nothing leaves this machine. Ctrl-C stops it.

  Home page   %[1]s/
  Dashboard   %[1]s/admin/
  Login       admin / %[2]s
  Firehose    %[3]s/xrpc/com.atproto.sync.subscribeRepos
  Jetstream   %[3]s/subscribe
  Index       %[3]s/stream?cursor=0
              %[1]s/xrpc/com.atproto.repo.listRecords?repo=%[5]s&collection=%[6]s
  Backlinks   %[1]s%[12]s
  Mirror      %[4]s, with the same paths and login
  Caddyfile   %[9]s

One host is throttled, one forges and one is down. On the home page, look up
  %[10]s (in order), %[11]s (at its account limit),
  %[7]s (forged) or %[8]s (kept out).

`

// start runs this program as a Caddy, on the port if it and the next are free.
func start(dir string, port int, site string, options ...string) (*process.Caddy, error) {
	self, err := os.Executable()
	if err = errors.Join(err, os.Mkdir(dir, 0o700)); err != nil {
		return nil, err
	}
	c := process.NewCaddy(self, dir)
	if c.Env = []string{asCaddy + "=1"}; process.IsFree(port, 2) {
		c.Port = port
	}
	if err := c.Configure(site, options...); err != nil {
		return nil, err
	}
	return c, c.Start()
}
