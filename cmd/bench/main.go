// Command bench measures whole processes on loopback, beside indigo's relay,
// Rainbow and Tap. Run it on Linux, from the root of the checkout.
// docs/performance.md explains the scenarios.
package main

import (
	"crypto/tls"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

var (
	duration = flag.Duration("time", 20*time.Second, "how long each paced phase lasts")
	soakTime = flag.Duration("soak", 30*time.Minute, "how long the soak scenario lasts")
	noPeers  = flag.Bool("no-peers", false, "leave out indigo's programs")
	profiles = flag.String("profiles", "", "a directory for a CPU profile of each phase")
)

type scenario struct {
	name string
	run  func(*bench)
	// long scenarios run only if they are named.
	long bool
}

var scenarios = []scenario{
	{name: "ingest", run: (*bench).ingest},
	{name: "duplicate", run: (*bench).duplicate},
	{name: "fanout", run: (*bench).fanout},
	{name: "consumers", run: (*bench).consumers},
	{name: "backfill", run: (*bench).backfill},
	{name: "sparse", run: (*bench).sparse},
	{name: "channel", run: (*bench).channel},
	{name: "cluster", run: (*bench).cluster},
	{name: "bulk", run: (*bench).bulk},
	{name: "bigrepo", run: (*bench).bigRepo, long: true},
	{name: "bigindex", run: (*bench).bigIndex, long: true},
	{name: "links", run: (*bench).links, long: true},
	{name: "replay", run: (*bench).replay, long: true},
	{name: "hosts", run: (*bench).hosts, long: true},
	{name: "scale", run: (*bench).scale, long: true},
	{name: "soak", run: (*bench).soak, long: true},
	{name: "coldstart", run: (*bench).coldStart, long: true},
	{name: "rehearsal", run: (*bench).rehearsal, long: true},
}

func main() {
	log.SetFlags(0)
	flag.Usage = func() {
		log.Print("usage: go run ./cmd/bench [flags] [scenario...]\n\nScenarios (* only if named):")
		for _, s := range scenarios {
			log.Print("  ", s.name, map[bool]string{true: " *"}[s.long])
		}
		flag.PrintDefaults()
	}
	flag.Parse()
	for _, name := range flag.Args() {
		if !slices.ContainsFunc(scenarios, func(s scenario) bool { return s.name == name }) {
			flag.Usage()
			log.Fatalf("unknown scenario %q", name)
		}
	}
	if *profiles != "" {
		if err := os.MkdirAll(*profiles, 0o750); err != nil {
			log.Fatalf("-profiles: %v", err)
		}
	}
	programs := &programs{built: map[string]string{}}
	for _, s := range scenarios {
		if slices.Contains(flag.Args(), s.name) || flag.NArg() == 0 && !s.long {
			fmt.Printf("\n## %s\n", s.name)
			if err := runScenario(s, programs); err != nil {
				log.Fatalf("%s: %v", s.name, err)
			}
		}
	}
}

// bench is one scenario's run.
type bench struct {
	*programs
	name    string
	dir     string
	net     *simnet.Network
	cleanup []func()
}

// failure carries an error out of a scenario, none of which can go on after one.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func runScenario(s scenario, p *programs) (err error) {
	b := &bench{programs: p, name: s.name, net: simnet.New(1)}
	defer func() {
		for _, stop := range b.cleanup {
			stop()
		}
		b.net.Close()
		if p := recover(); p != nil {
			f, ok := p.(failure)
			if !ok {
				panic(p)
			}
			err = f.error
		}
		err = errors.Join(err, os.RemoveAll(b.dir))
	}()
	// Not the temporary directory, which may be in memory and make every sync free.
	b.dir = must(os.MkdirTemp(cacheDir(), "run-"))
	s.run(b)
	return nil
}

func (b *bench) newDir() string { return must(os.MkdirTemp(b.dir, "")) }

func cacheDir() string {
	dir := filepath.Join(must(os.UserCacheDir()), "caddy-hydrant", "bench")
	check(os.MkdirAll(dir, 0o700))
	return dir
}

// subject is a process under measurement.
type subject struct {
	*process.Process
	name string
	// url serves its streams.
	url string
	// caddy is nil for a peer.
	caddy *process.Caddy
	// tls is set if url needs it.
	tls *tls.Config
	// behind is set if the process is a proxy.
	behind *subject
}
