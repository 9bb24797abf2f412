package main

import (
	"fmt"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
)

const (
	bulkCommits = 10_000
	// bulkBeside is the rate of the other accounts, about that of today's network.
	bulkBeside = 500
)

// bulk has one account import its history beside the other accounts of its shard.
// All is timed at a consumer of an edge, so it includes verifying, NATS and two logs.
func (b *bench) bulk() {
	load := b.net.NewLoad(loadHosts)
	// The importer has a PDS of its own, so that nobody waits behind it in a socket.
	importer, home := loadAccounts, load.Home(loadAccounts)
	var others []int
	for i := range loadAccounts {
		if load.Home(i) != home {
			others = append(others, i)
		}
	}
	byOthers := func(i int) int { return others[i%len(others)] }
	byImporter := func(int) int { return importer }
	warmUp := append(generate(load, len(others), byOthers), generate(load, 1, byImporter)...)
	imported, backlog := generate(load, bulkCommits, byImporter), generate(load, bulkCommits, byImporter)
	beside := generate(load, int(duration.Seconds()*bulkBeside), byOthers)
	describe(imported)

	for _, replicas := range []int{1, 3} {
		for _, build := range []string{pureGo, cgo} {
			servers, link := b.natsCluster(replicas)
			own := sources("pds", load.Hosts...)
			publishing := fmt.Sprintf("publish %s\nreplicas %d\n}", link, replicas)
			node, edge := b.hydrant(build, own, "plc_rate 10000", publishing), b.hydrant(build, "mirror "+link+"\n}")
			c := warm(edge, warmUp, len(warmUp))
			rate, p50, p99, count := importBeside(c, imported, beside)
			fmt.Printf("%s, %d NATS: %.0f commits/s of one account; the %d of others meanwhile: p50 %.0f ms, p99 %.0f ms\n", build, replicas, rate, count, p50, p99)

			// With the commits verified beforehand, the rate is that of publishing alone.
			b.configure(node.caddy, own)
			check(node.caddy.Reload())
			logged := node.subscribe(firehose.Path, false)
			time.Sleep(200 * time.Millisecond) // for the subscription to begin
			emitAll(backlog)
			awaitTotal(len(backlog), logged)
			b.configure(node.caddy, own, publishing)
			began := time.Now()
			check(node.caddy.Reload())
			awaitTotal(len(warmUp)+len(imported)+len(beside)+len(backlog), c)
			fmt.Printf("  from the node's log: %.0f commits/s\n", float64(len(backlog))/time.Since(began).Seconds())

			node.Kill()
			edge.Kill()
			for _, server := range servers {
				server.Kill()
			}
			rewind(load.Hosts...)
		}
	}
}

// natsCluster starts servers, and returns the start of a block that names them.
func (b *bench) natsCluster(count int) (servers []*process.NATS, link string) {
	link = "nats"
	for range count {
		server := process.NewNATS(b.path("nats-server"), b.newDir())
		servers, link = append(servers, server), link+" "+server.URL()
	}
	peers := servers
	if count == 1 {
		peers = nil
	}
	for _, server := range servers {
		check(server.Start("max_payload: 6MB", peers...))
		b.cleanup = append(b.cleanup, server.Kill)
	}
	return servers, link + " {\ncontrol BENCH"
}

// importBeside returns the import's rate, and the latencies of the count events that were due while it lasted.
func importBeside(c *consumer, imported, beside []event) (rate, p50, p99 float64, count int) {
	total := int(c.count.Load()) + len(imported) + len(beside)
	var due func(int) time.Time
	var others sync.WaitGroup
	others.Go(func() { due = emitAt(bulkBeside, len(beside), func(i int) event { return beside[i] }) })
	time.Sleep(*duration / 10)
	began := time.Now()
	emitAll(imported)
	others.Wait()
	awaitTotal(total, c)

	ended := began
	for i, e := range imported {
		at, ok := c.arrived[e.Rev]
		if !ok || at.Before(ended) {
			check(fmt.Errorf("commit %d of the import is missing or out of order", i))
		}
		ended = at
	}
	var latencies []time.Duration
	for i, e := range beside {
		if !due(i).Before(began) && due(i).Before(ended) {
			latencies = append(latencies, c.arrived[e.Rev].Sub(due(i)))
		}
	}
	if due(len(beside)).Before(ended) {
		fmt.Println("the import outlasted the other accounts' events; raise -time")
	}
	return float64(len(imported)) / ended.Sub(began).Seconds(), percentile(latencies, 50), percentile(latencies, 99), len(latencies)
}
