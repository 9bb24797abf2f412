package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// surgeCheckpoint is how many accounts one checkpoint saves at the network's highest rate.
const surgeCheckpoint = 20_000

// prefill stores accounts and their identities as the relay would, in many
// checkpoints, so that the pages are as full as in a database that has grown.
func prefill(dir string, load *simnet.Load, accounts int) {
	check(os.MkdirAll(dir, 0o700))
	db := must(store.Open(filepath.Join(dir, engine.DatabaseFile)))
	j := must(journal.Open(db, filepath.Join(dir, "log"), false, zap.NewNop()))
	rev := syntax.NewTIDFromTime(time.Now().Add(-time.Hour), 0)
	for i := range accounts {
		did, pds := load.DID(i), must(endpoint.Parse(load.Home(i).URL()))
		key := must(verify.NewKey(must(load.Key(i).PublicKey())))
		j.Identities.Put(did, identity.Identity{Key: key, PDS: pds, Handle: fmt.Sprintf("user%d.sim.test", i), Resolved: time.Now()})
		chain := account.Chain{Rev: rev, First: rev, Head: car.Sum([]byte(did)), Data: car.Sum(key)}
		j.Accounts.Put(did, new(account.Account), &account.Account{Chain: chain, Host: endpoint.IDOf(pds.Host)})
		if (i+1)%min(accounts/10, surgeCheckpoint) == 0 {
			check(j.Checkpoint(context.Background()))
		}
	}
	check(errors.Join(j.Log.Close(), db.Close()))
}

func (b *bench) scale() {
	load, rng, n := b.net.NewLoad(loadHosts), rand.New(rand.NewPCG(1, 1)), 3*pacedEvents()
	var base [2]float64
	for _, accounts := range []int{loadAccounts, 500_000, 5_000_000} {
		c := b.prepareCaddy(pureGo, sources("pds", load.Hosts...))
		prefill(c.DataDir(), load, accounts)
		events := generate(load, 2*n, func(int) int { return rng.IntN(accounts) })
		s := b.launch(fmt.Sprint(accounts, " accounts"), c)
		consumer := s.subscribe(firehose.Path, true)
		// A new process also pays for mapping each page that it first touches.
		for i, phase := range []string{"just started", "running"} {
			u, report := b.paced(s, events[i*n:(i+1)*n], n, consumer)
			base[i] = cmp.Or(base[i], u.per(n))
			fmt.Printf("%s, %s: %.0f µs CPU per event (%+.0f%%), %s\n", s.name, phase, u.per(n), 100*(u.per(n)/base[i]-1), report)
		}
		heap, size := s.metric("go_memstats_heap_inuse_bytes"), s.metric("caddy_hydrant_db_bytes")

		s.Kill()
		began := time.Now()
		s = b.launch("", c)
		must(request("GET", s.url+"/xrpc/_health", ""))
		fmt.Printf("  heap %.0f MB, database %.0f MB, or %.0f bytes an account; serves %s after kill -9\n", heap/megabyte, size/megabyte, size/float64(accounts), time.Since(began).Round(10*time.Millisecond))
		s.Kill()
		rewind(load.Hosts...)
		check(os.RemoveAll(c.Dir))
	}
	if lookups := b.net.Lookups.Load(); lookups > 0 {
		check(fmt.Errorf("%d identities were not warm", lookups))
	}
}

func (b *bench) soak() {
	load := b.net.NewLoad(loadHosts)
	for _, h := range load.Hosts {
		h.SetQuirks(simnet.Quirks{Window: 10_000})
	}
	s := b.hydrant(pureGo, sources("pds", load.Hosts...), "max_log_size 1GiB", "retention 10m")
	consumers := []*consumer{s.subscribe(firehose.Path, false), s.subscribe("/subscribe?compress=true", false)}
	const reports = 10
	n := int(soakTime.Seconds()*pace) / reports
	for i := range reports {
		u := s.measure(func() {
			emitPaced(n, func(j int) event { return generate(load, 1, func(int) int { return inTurn(i*n + j) })[0] })
			awaitTotal(len(consumers)*(i+1)*n, consumers...)
		})
		fmt.Printf("%8d events: disk %.0f MB, heap %.0f MB, peak memory %.0f MB, %.0f goroutines, %.0f open files\n", (i+1)*n, diskUse(s.caddy.DataDir()),
			s.metric("go_memstats_heap_inuse_bytes")/megabyte, u.peakMB, s.metric("go_goroutines"), s.metric("process_open_fds"))
	}
}

func diskUse(dir string) (mb float64) {
	check(filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if info, err := entry.Info(); err == nil { // a segment may just have been pruned
			mb += float64(info.Size()) / megabyte
		}
		return nil
	}))
	return mb
}

func (b *bench) hosts() {
	const live, dead = 3000, 3700
	for range live {
		b.net.NewPDS()
	}
	s := b.hydrant(pureGo, sources("seed", b.net.NewRelay()))
	connected := func() float64 { time.Sleep(time.Second / 2); return s.metric("caddy_hydrant_sources_connected") }
	ramp := s.measure(func() { await("connecting", live, connected) })
	defer b.profile(s)()
	idle := s.measure(func() { time.Sleep(3 * *duration) })
	fmt.Printf("%d hosts: connected in %s; idle: %.1f%% of a core, %.0f MB\n", live, ramp.wall.Round(time.Second), 100*idle.cpu.Seconds()/idle.wall.Seconds(), idle.peakMB)

	var dials atomic.Int64
	for range dead {
		b.net.NewPDS().Intercept(func(http.ResponseWriter, *http.Request) bool {
			dials.Add(1)
			panic(http.ErrAbortHandler)
		})
	}
	b.configure(s.caddy, sources("seed", b.net.NewRelay()))
	check(s.caddy.Reload())
	for minute := 1; minute <= 3; minute++ {
		peak, total := int64(0), dials.Swap(0) // those since the last second ended
		lines := strings.Count(s.Log(), "\n")
		u := s.measure(func() {
			for range 60 {
				time.Sleep(time.Second)
				n := dials.Swap(0)
				peak, total = max(peak, n), total+n
			}
		})
		fmt.Printf("with %d dead, minute %d: %d dials, at most %d in a second, %d log lines, %.1f%% of a core, %.0f MB, %.0f connected\n",
			dead, minute, total, peak, strings.Count(s.Log(), "\n")-lines, 100*u.cpu.Seconds()/u.wall.Seconds(), u.peakMB, connected())
	}
}
