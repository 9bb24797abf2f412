package main

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/livenet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

const busyHosts = 90

var idleHosts = flag.Int("idle", 1900, "how many hosts in ingest are connected but send nothing")

// stage is a network of the live one's shape, and the rows to measure on it.
type stage struct {
	net *simnet.Network
	// authority is nil without TLS.
	authority *simnet.Authority
	hosts     []*simnet.Host
	rows      []row
	warmUp    []event
	events    [][]event
}

func (b *bench) newStage(rows []row) *stage {
	st := &stage{net: simnet.New(1), rows: rows}
	b.cleanup = append(b.cleanup, st.net.Close)
	var site simnet.Site
	if rows[0].secure {
		st.authority = simnet.NewAuthority()
		site = simnet.Site{IP: loopback, Authority: st.authority}
	}
	for range busyHosts + *idleHosts {
		st.hosts = append(st.hosts, st.net.NewPDSAt(site))
	}
	// Accounts take their homes from this list in turn, so a host is in it by its size.
	load, rng := st.net.NewLoad(0), rand.New(rand.NewPCG(1, 1))
	for i, h := range st.hosts[:busyHosts] {
		load.Hosts = append(load.Hosts, slices.Repeat([]*simnet.Host{h}, int(livenet.LargeAccounts(i, busyHosts)/20_000))...)
	}
	rng.Shuffle(len(load.Hosts), func(i, j int) { load.Hosts[i], load.Hosts[j] = load.Hosts[j], load.Hosts[i] })
	st.warmUp = generate(load, loadAccounts, inTurn)
	for _, r := range rows {
		st.events = append(st.events, generate(load, r.events(), func(int) int { return rng.IntN(loadAccounts) }))
	}
	describe(st.events[0])
	return st
}

// ingest has no TLS rows for indigo's relay, which dials TLS only to public addresses.
func (b *bench) ingest() {
	rows := chosen(
		row{name: "500", rate: 500, target: true}, row{name: "2000", rate: 2000}, row{name: "flat", target: true},
		row{name: "tls500", rate: 500, secure: true}, row{name: "tls2000", rate: 2000, secure: true},
	)
	results, own := newTable("event"), b.net
	defer func() { b.net = own }()
	for _, secure := range []bool{false, true} {
		alike := slices.DeleteFunc(slices.Clone(rows), func(r row) bool { return r.secure != secure })
		if len(alike) == 0 {
			continue
		}
		st := b.newStage(alike)
		b.net = st.net
		for range *runs {
			peer := make([]float64, len(alike))
			if !secure && !*noPeers {
				peer = b.ingestRows(st, b.indigoRelay(st.hosts), peer, results)
			}
			for _, build := range []string{pureGo, cgo} {
				b.ingestRows(st, b.relayOn(st, build), peer, results)
			}
		}
		st.net.Close()
	}
	results.print(rows)
}

// relayOn lifts the limit on look-ups, which only the warm-up needs.
func (b *bench) relayOn(st *stage, build string) *subject {
	options := []string{sources("pds", st.hosts...), "plc_rate 10000"}
	if st.authority != nil {
		return b.secureHydrant(build, st.authority, options...)
	}
	return b.hydrant(build, options...)
}

// ingestRows measures a subject on each row, ends it, and returns its costs.
func (b *bench) ingestRows(st *stage, s *subject, peer []float64, results *table) (costs []float64) {
	defer rewind(st.hosts...)
	defer s.Kill()
	awaitSubscribers(1, st.hosts...)
	c, name := warm(s, st.warmUp, len(st.warmUp)), s.name
	time.Sleep(time.Second)
	for i, r := range st.rows {
		var u usage
		events, before := st.events[i], int(c.count.Load())
		if s.name = fmt.Sprint(r.name, " ", name); r.rate > 0 {
			u = b.pacedAt(r.rate, s, events, len(events), c)
		} else {
			profiled := b.profile(s)
			u = s.measure(func() {
				emitAll(events)
				awaitTotal(before+len(events), c)
			})
			profiled()
		}
		costs = append(costs, u.per(len(events)))
		results.add(r, name, sample{u, costs[i], peer[i], u.rate(len(events))})
	}
	if s.caddy != nil {
		s.Kill()
		check(os.RemoveAll(s.caddy.Dir))
	}
	return costs
}
