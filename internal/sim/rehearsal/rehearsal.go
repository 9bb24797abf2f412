// Package rehearsal runs Caddyfile.example from an empty directory against the
// simulated live network, and holds its firehose against what really happened.
package rehearsal

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/compare"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/livenet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simdns"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const password = "rehearsal"

// Plan describes a run.
type Plan struct {
	livenet.Shape
	// Example is the text of Caddyfile.example.
	Example string
	Length  time.Duration
	// Rate is in events a second. Surge, if set, replaces it for a thirtieth of the run, from the middle on.
	Rate, Surge int
	// AllNew makes every event the first of its account. Otherwise a fifth are.
	AllNew bool
	// Wait is how long the relay may pass nothing at the end, before what it lacks counts as missing.
	Wait time.Duration
	// Progress is given a line twenty times in the run.
	Progress func(line string)
}

// Result is what a run measured.
type Result struct {
	// Compare holds the relay, as its first stream, against the truth.
	Compare compare.Report
	Delivery
	// Missing counts the commits that never came, with no allowance for the run's edges.
	Events, Accounts, Missing int
	// PeakMB is anonymous memory, and PeakResidentMB includes mapped files.
	PeakMB, PeakResidentMB float64
	CPU                    time.Duration

	Lookups, Refusals, AliasConnections int64
	Stats                               api.Stats
}

type run struct {
	Plan
	net     *livenet.Network
	dns     *simdns.Server
	caddy   *process.Caddy
	url     string
	traffic *livenet.Traffic
}

// Run carries out a plan with a Caddy that has not been started, and leaves it stopped.
func Run(caddy *process.Caddy, plan Plan) (*Result, error) {
	r := &run{Plan: plan, net: livenet.New(plan.Shape), dns: simdns.Start(), caddy: caddy}
	defer r.net.Close()
	defer r.dns.Close()
	err := r.start()
	if caddy.Process != nil {
		defer caddy.Kill()
	}
	if err != nil {
		return nil, err
	}
	schedule := r.schedule()
	spread := livenet.SpreadForAFifth(len(schedule))
	if r.AllNew {
		spread = 1e18
	}
	r.traffic = r.net.NewTraffic(spread)
	finish, err := r.startCompare()
	if err != nil {
		return nil, err
	}
	result := &Result{Events: len(schedule)}
	err = r.play(schedule, result)
	return result, errors.Join(err, finish(&result.Compare))
}

// start returns once the relay has the seed's list. What happened before that, it does not owe.
func (r *run) start() error {
	var (
		c   = r.caddy
		p   = places{seed: r.net.Seed.URL(), plc: r.net.Directory.URL(), dns: r.dns.Address(), control: process.Address(c.Port + 1)}
		err error
	)
	if p.site, p.tls, err = c.Secure(r.net.Authority.RootPEM(), r.net.Authority.IssuePEM(netip.MustParseAddr("127.0.0.1"))); err != nil {
		return err
	}
	text, err := onLoopback(r.Example, p)
	if err != nil {
		return err
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	if err != nil {
		return err
	}
	r.url, c.Env = p.site, append(c.Env, "HYDRANT_ADMIN_HASH="+string(hash))
	if err := os.WriteFile(c.Caddyfile(), []byte(text), 0o600); err != nil {
		return err
	}
	if err := c.Start(); err != nil {
		return err
	}
	return c.Await(func() bool { return r.net.Listings.Load() > 0 })
}

// schedule returns when each event is due. They come singly, at random.
func (r *run) schedule() (due []time.Duration) {
	rng := rand.New(rand.NewPCG(3, 4))
	for at := time.Duration(0); at < r.Length; {
		rate := r.Rate
		if r.Surge > 0 && at >= r.Length/2 && at < r.Length/2+r.Length/30 {
			rate = r.Surge
		}
		due = append(due, at)
		at += time.Duration(rng.ExpFloat64() * float64(time.Second) / float64(rate))
	}
	return due
}

// startCompare runs the command that an operator would, until finish.
func (r *run) startCompare() (finish func(*compare.Report) error, err error) {
	var out bytes.Buffer
	cmd := r.caddy.Command("hydrant", "compare", r.url, r.net.Truth.URL(), "--for", "0", "--plc", r.net.Directory.URL(), "--json")
	cmd.Stdout = &out
	p, err := process.Start(cmd, filepath.Join(r.caddy.Dir, "compare.log"))
	if err != nil {
		return nil, err
	}
	if err := p.Await(func() bool { return strings.Contains(p.Log(), " shared") }); err != nil {
		p.Kill()
		return nil, err
	}
	return func(report *compare.Report) error {
		exit := p.Stop(11 * time.Minute) // it fails if the relay lacks anything
		if json.Unmarshal(out.Bytes(), report) != nil {
			return fmt.Errorf("compare gave no report: %w\n%s", exit, p.Log())
		}
		return nil
	}, nil
}

func (r *run) play(schedule []time.Duration, result *Result) error {
	began := time.Now()
	watcher, err := r.watch(began.Add(r.Length / 3))
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	var observers sync.WaitGroup
	observers.Go(func() {
		for task.Sleep(ctx, 100*time.Millisecond) {
			result.PeakMB = max(result.PeakMB, r.caddy.Memory("RssAnon"))
		}
	})
	observers.Go(func() {
		for task.Sleep(ctx, r.Length/20) {
			r.Progress(r.describe(time.Since(began), watcher))
		}
	})
	for _, at := range schedule {
		time.Sleep(time.Until(began.Add(at)))
		r.traffic.Next(began.Add(at))
	}
	result.Accounts, result.Missing = r.traffic.Counts()
	for since := time.Now(); result.Missing > 0 && time.Since(since) < r.Wait; time.Sleep(100 * time.Millisecond) {
		if _, waiting := r.traffic.Counts(); waiting < result.Missing {
			result.Missing, since = waiting, time.Now()
		}
	}
	stop()
	observers.Wait()

	result.PeakResidentMB, result.CPU = r.caddy.Memory("VmHWM"), r.caddy.CPU()
	result.Lookups, result.Refusals, result.AliasConnections = r.net.Lookups.Load(), r.net.Refusals.Load(), r.net.AliasConnections.Load()
	if result.Delivery, err = watcher.stop(); err != nil {
		return err
	}
	result.Stats, err = r.stats()
	return err
}

func (r *run) describe(elapsed time.Duration, w *watcher) string {
	stats, err := r.stats()
	if err != nil {
		return err.Error()
	}
	_, waiting := r.traffic.Counts()
	return fmt.Sprintf("%6s: %4d hosts connected, %6d look-ups, %5d refused, %5d commits waiting, p99 of known accounts %s, %.0f MB",
		elapsed.Round(time.Second), stats.Sources.Connected, r.net.Lookups.Load(), r.net.Refusals.Load(), waiting, w.lately(), r.caddy.Memory("RssAnon"))
}

func (r *run) stats() (stats api.Stats, err error) {
	req, err := http.NewRequest(http.MethodGet, r.url+"/admin/stats", nil)
	if err != nil {
		return stats, err
	}
	req.SetBasicAuth("admin", password)
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{TLSClientConfig: r.net.Authority.Client(), DisableKeepAlives: true}}
	resp, err := client.Do(req)
	if err != nil {
		return stats, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return stats, fmt.Errorf("/admin/stats: %s", resp.Status)
	}
	return stats, json.NewDecoder(resp.Body).Decode(&stats)
}
