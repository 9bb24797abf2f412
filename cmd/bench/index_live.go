package main

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

const (
	networkRate = 500 // commits a second
	// burstCommits are made and sent at once, to make up the volume that compactions need.
	burstCommits = 20_000
)

// liveIndex is a full index under live commits, each by any of its accounts.
type liveIndex struct {
	*bench
	s        *subject
	crowd    *simnet.Crowd
	accounts int

	relayed *consumer
	sent    int
}

// diskBytes is the size of all in the data directory but the event log.
func (s *subject) diskBytes() (total float64) {
	check(filepath.WalkDir(s.caddy.DataDir(), func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == "log" {
			return fs.SkipDir
		}
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil { // or it has just been compacted away
				total += float64(info.Size())
			}
		}
		return err
	}))
	return total
}

func (s *subject) indexWritten() float64 { return s.metric("caddy_hydrant_index_written_bytes_total") }

// written is what the kernel has been given to write for the process, in whole pages.
func (s *subject) written() float64 {
	return field(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/io", s.PID())))), "write_bytes:")
}

func (l *liveIndex) commits(n int) []event {
	events := make([]event, n)
	for i := range events {
		account := rand.N(l.accounts)
		events[i] = event{l.crowd.Commit(account).Frame(), l.crowd.Home(account)}
	}
	return events
}

// phase is what a time of paced commits showed.
type phase struct {
	usage
	commits int
	// behind is how long after the last commit was due the index had applied it.
	behind time.Duration
	// written is the bytes that the process wrote for a commit.
	written float64
}

// send emits events at a rate, and runs beside meanwhile.
func (l *liveIndex) send(events []event, rate int, beside func()) (p phase) {
	var due func(int) time.Time
	runtime.GC() // or collecting what making the events left would delay them
	before := l.s.written()
	p.usage = l.s.measure(func() {
		var others sync.WaitGroup
		defer others.Wait()
		if beside != nil {
			others.Go(beside)
		}
		began := time.Now()
		due = func(i int) time.Time { return began.Add(time.Duration(i) * time.Second / time.Duration(rate)) }
		for i, e := range events {
			time.Sleep(time.Until(due(i)))
			e.emit()
		}
		l.sent += len(events)
		awaitTotal(l.sent, l.relayed)
		for l.s.metric("caddy_hydrant_index_lag") > 0 {
			time.Sleep(20 * time.Millisecond)
		}
		p.behind = time.Since(due(len(events) - 1))
	})
	latencies := make([]time.Duration, len(events))
	for i, e := range events {
		latencies[i] = l.relayed.arrived[e.Rev].Sub(due(i))
	}
	p.commits, p.p99, p.written = len(events), percentile(latencies, 99), (l.s.written()-before)/float64(len(events))
	return p
}

func (l *liveIndex) paced(rate int, beside func()) phase {
	return l.send(l.commits(int(duration.Seconds())*rate), rate, beside)
}

func (p phase) String() string {
	return fmt.Sprintf("relay p99 %.1f ms, the index done %s after the last, %.0f µs CPU each, %.0f MB",
		p.p99, p.behind.Round(time.Millisecond), p.per(p.commits), p.peakMB)
}

func (l *liveIndex) run(relayOnly string) {
	for _, h := range l.crowd.Hosts {
		h.SetQuirks(simnet.Quirks{Window: burstCommits})
	}
	l.relayed = l.s.subscribe(firehose.Path, true)
	l.s.awaitCompactions()
	before, fetched := l.s.indexWritten(), l.s.metric("caddy_hydrant_index_backfilled_total")
	for range max(l.accounts*simnet.CrowdMean/16/burstCommits, 1) {
		l.send(l.commits(burstCommits), 1e9, nil)
	}
	fmt.Printf("%d commits/s: %s\n", pace, l.paced(pace, nil))
	paced := l.s.indexWritten()
	calm := l.paced(networkRate, nil)
	paced = (l.s.indexWritten() - paced) / float64(calm.commits)
	fmt.Printf("%d commits/s: %s; the index wrote %.0f bytes each, the whole process %.0f\n", networkRate, calm, paced, calm.written)
	var reads string
	l.paced(networkRate, func() { reads = l.read() })
	fmt.Printf("getRecord beside them: %s\n", reads)
	l.s.awaitCompactions()
	fmt.Printf("all %d commits: the index wrote %.0f bytes each, compactions included, and fetched %.0f repositories again\n",
		l.sent, (l.s.indexWritten()-before)/float64(l.sent), l.s.metric("caddy_hydrant_index_backfilled_total")-fetched)

	events, records := l.commits(int(duration.Seconds())*networkRate), l.s.metric("caddy_hydrant_index_records")
	l.s.track(l.crowd.DIDs[l.accounts:])
	busy := l.send(events, networkRate, nil)
	records = l.s.metric("caddy_hydrant_index_records") - records
	fmt.Printf("beside a backfill of %.0f records/s, with %.0f accounts left: relay p99 %.1f ms, %+.0f%%; %.0f MB\n", records/busy.wall.Seconds(),
		l.s.metric("caddy_hydrant_index_queued"), busy.p99, 100*(busy.p99/calm.p99-1), busy.peakMB)
	fmt.Printf("in the end: %.0f bytes on disk for a record\n", l.s.diskBytes()/l.s.metric("caddy_hydrant_index_records"))

	l.configure(l.s.caddy, relayOnly)
	check(l.s.caddy.Reload())
	l.s.awaitCompactions()
	alone := l.paced(networkRate, nil)
	fmt.Printf("%d commits/s with no index: relay p99 %.1f ms, %.0f µs CPU each; the whole process wrote %.0f bytes each\n",
		networkRate, alone.p99, alone.per(alone.commits), alone.written)
}

// awaitCompactions waits until the process has written next to nothing for a second.
func (s *subject) awaitCompactions() {
	for last := -megabyte; s.written()-last >= megabyte; time.Sleep(time.Second) {
		last = s.written()
	}
}

// read asks for records of any account, one at a time, for the length of a phase.
func (l *liveIndex) read() string {
	var latencies []time.Duration
	for end := time.Now().Add(*duration); time.Now().Before(end); time.Sleep(2 * time.Millisecond) {
		account := rand.N(l.accounts)
		paths := l.crowd.Paths(account)
		collection, rkey, _ := strings.Cut(paths[rand.N(len(paths))], "/")
		began := time.Now()
		_, err := request("GET", fmt.Sprint(l.s.url, "/xrpc/com.atproto.repo.getRecord?repo=", l.crowd.DIDs[account], "&collection=", collection, "&rkey=", rkey), "")
		if err != nil {
			return err.Error()
		}
		latencies = append(latencies, time.Since(began))
	}
	return fmt.Sprintf("%d reads, p50 %.1f ms, p99 %.1f ms", len(latencies), percentile(latencies, 50), percentile(latencies, 99))
}
