package main

import (
	"fmt"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// standard returns the usual load: one commit of each account to warm up, and then n more.
func (b *bench) standard(n int) (load *simnet.Load, warmUp, events []event) {
	load = b.net.NewLoad(loadHosts)
	warmUp, events = generate(load, loadAccounts, inTurn), generate(load, n, inTurn)
	describe(events)
	return load, warmUp, events
}

// duplicate sends a second relay's copies on their own, once the first's have passed.
func (b *bench) duplicate() {
	n := pacedEvents()
	_, warmUp, events := b.standard(2 * n)
	first, second := b.net.NewRelay(), b.net.NewRelay()
	s := b.hydrant(pureGo, sources("relay", first, second))
	awaitSubscribers(1, first, second)
	c := warm(s, through(first, warmUp), len(warmUp))
	awaitCopies := func(total int) {
		await("deduplication", float64(total), func() float64 {
			time.Sleep(100 * time.Millisecond) // asking costs CPU too
			return s.metric(`caddy_hydrant_events_rejected_total{reason="duplicate"}`)
		})
	}
	verified, _ := b.paced(s, through(first, events[:n]), n, c)

	copies := through(second, events)
	backlog := s.measure(func() {
		emitAll(copies[:n])
		awaitCopies(n)
	})
	// Each live copy follows the original by a second.
	both := s.measure(func() {
		emitPaced(n+pace, func(i int) event {
			if i < n {
				event{events[n+i].Frame, first}.emit()
			}
			if i < pace {
				return event{warmUp[i].Frame, second}
			}
			return copies[n+i-pace]
		})
		awaitCopies(2*n + pace)
	})
	extra := float64((both.cpu - verified.cpu).Microseconds()) / float64(n+pace)
	fmt.Printf("verified event: %.0f µs CPU\n", verified.per(n))
	fmt.Printf("copy in a backlog: %.1f µs, %.1f%%\n", backlog.per(n), 100*backlog.per(n)/verified.per(n))
	fmt.Printf("copy beside live traffic, by difference: %.1f µs, %.1f%%\n", extra, 100*extra/verified.per(n))
}

const fullConsumers = 50

func (s *subject) subscribeMany(n int, path func(i int) string) (consumers []*consumer) {
	for i := range n {
		consumers = append(consumers, s.subscribe(path(i), false))
	}
	return consumers
}

func wholeFirehose(int) string { return firehose.Path }

// consumers serves many consumers from a relay that is also verifying.
func (b *bench) consumers() {
	const filtered = 500
	n := pacedEvents()
	load, warmUp, events := b.standard(n)
	run := func(name string, count, deliveries int, path func(int) string) {
		s := b.hydrant(pureGo, sources("pds", load.Hosts...))
		defer rewind(load.Hosts...)
		defer s.Kill()
		s.name = name
		timed := warm(s, warmUp, len(warmUp))
		u, report := b.paced(s, events, deliveries+n, append([]*consumer{timed}, s.subscribeMany(count, path)...)...)
		fmt.Printf("%-22s %.0f%% of a core, %s\n", name, 100*u.cpu.Seconds()/u.wall.Seconds(), report)
	}
	run("50 full firehoses", fullConsumers, fullConsumers*n, wholeFirehose)
	run("500 filtered Jetstreams", filtered, filtered/simnet.LoadCollections*n, func(i int) string {
		return "/subscribe?wantedCollections=" + simnet.LoadCollection(i)
	})
}

func (b *bench) cluster() {
	n := pacedEvents()
	load, warmUp, events := b.standard(n)
	server := process.NewNATS(b.path("nats-server"), b.newDir())
	check(server.Start("max_payload: 6MB"))
	b.cleanup = append(b.cleanup, server.Kill)

	var streams int
	run := func(share string, publish bool) float64 {
		options := []string{sources("pds", load.Hosts...), "shard " + share}
		if streams++; publish {
			options = append(options, fmt.Sprintf("publish nats %s {\nstream S%d\n}", server.URL(), streams))
		}
		s := b.hydrant(pureGo, options...)
		defer rewind(load.Hosts...)
		defer s.Kill()
		s.name = fmt.Sprint("run", streams)
		inShard := func(events []event) (n int) {
			for _, e := range events {
				if must(shard.Parse(share)).Has(e.DID) {
					n++
				}
			}
			return n
		}
		u, _ := b.paced(s, events, inShard(events), warm(s, warmUp, inShard(warmUp)))
		if publish {
			await("publishing", float64(inShard(warmUp)+inShard(events)), func() float64 { return s.metric("caddy_hydrant_cluster_published_total") })
		}
		return u.per(n)
	}
	alone, whole := run("0/1", false), run("0/1", true)
	fmt.Printf("one node: %.0f µs CPU per event; publishing: %.0f µs, %+.0f%%\n", alone, whole, 100*(whole/alone-1))
	for _, share := range []string{"0/2", "1/2"} {
		half := run(share, true)
		fmt.Printf("shard %s, publishing: %.0f µs per event of the whole stream, %.0f%% of a whole node\n", share, half, 100*half/whole)
	}
}
