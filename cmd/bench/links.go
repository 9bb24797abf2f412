package main

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/url"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

const (
	// One record in hitEvery likes the hit, which makes a million of 20 million.
	hit      = "at://did:plc:aaaaaaaaaaaaaaaaaaaaaaaa/app.bsky.feed.post/3kaaaaaaaaaa2"
	hitEvery = 20

	linkQueries = 300
	withLinks   = "index {\nbacklinks\n}"
)

// links measures what backlinks add to an index, and the queries about a subject that has very many.
func (b *bench) links() {
	accounts := (*bigRecords + smallRecords - 1) / smallRecords * simnet.CrowdShapes
	crowd, records := b.net.NewFans(loadHosts, accounts, hit, hitEvery), accounts*simnet.CrowdMean

	s := b.hydrant(pureGo, "index")
	s.fill(crowd.DIDs, records)
	plain := s.restingBytes()
	b.configure(s.caddy, withLinks)
	u := s.measure(func() {
		check(s.caddy.Reload())
		for s.linkStats() == nil || s.linkStats().Building {
			time.Sleep(200 * time.Millisecond)
		}
	})
	links := float64(s.linkStats().Links)
	fmt.Printf("%d records, %.0f links: built at %.0f records/s, %.1f µs CPU each, %.0f MB; %.1f bytes on disk for a link\n",
		records, links, u.rate(records), u.per(records), u.peakMB, (s.restingBytes()-plain)/links)

	s.timeLinks("a count", "getBacklinksCount", nil)
	s.timeLinks("a page of 100 records", "getBacklinks", nil)
	s.timeLinks("a page of 100 accounts", "getBacklinkDids", nil)
	s.timeLinks("one account's links", "getBacklinks", func() string { return "&did=" + string(crowd.DIDs[rand.N(accounts)]) })
	s.timeLinks("a count right after a takedown", "getBacklinksCount", func() string {
		must(request("PUT", s.url+"/admin/takedowns", fmt.Sprintf(`{"did": %q}`, crowd.DIDs[rand.N(accounts)])))
		return ""
	})
	s.Kill()
	b.smallLinks(crowd)
}

// smallLinks compares two indexes of accounts that share no tree, so that nearly each link has a subject of its own.
func (b *bench) smallLinks(crowd *simnet.Crowd) {
	var (
		servers []*subject
		cpu     []float64
		sizes   []float64
	)
	for _, option := range []string{"index", withLinks} {
		s := b.hydrant(pureGo, sources("pds", crowd.Hosts...), option)
		cpu = append(cpu, s.fill(crowd.DIDs[:simnet.CrowdShapes], smallRecords).per(smallRecords))
		servers, sizes = append(servers, s), append(sizes, s.restingBytes())
	}
	fmt.Printf("%d records: %.1f bytes on disk for a link; filled with %.1f µs CPU each, %.1f without links\n",
		smallRecords, (sizes[1]-sizes[0])/float64(servers[1].linkStats().Links), cpu[1], cpu[0])

	awaitSubscribers(len(servers), crowd.Hosts...)
	events := (&liveIndex{crowd: crowd, accounts: simnet.CrowdShapes}).commits(int(duration.Seconds()) * networkRate)
	written := []float64{servers[0].indexWritten(), servers[1].indexWritten()}
	streams := []*consumer{servers[0].subscribe("/stream", false), servers[1].subscribe("/stream", false)}
	for _, e := range events {
		time.Sleep(time.Second / networkRate)
		e.emit()
	}
	for i, s := range servers {
		awaitTotal(len(events), streams[i])
		written[i] = (s.indexWritten() - written[i]) / float64(len(events))
	}
	fmt.Printf("a live commit writes %.0f bytes to the index's journal, %.0f without links\n", written[1], written[0])
}

func (s *subject) linkStats() *api.LinkStats {
	var stats api.Stats
	check(json.Unmarshal([]byte(must(request("GET", s.url+"/admin/stats", ""))), &stats))
	return stats.Index.Backlinks
}

// restingBytes is diskBytes after a clean stop. It starts the server again, with cold caches.
func (s *subject) restingBytes() float64 {
	s.awaitCompactions()
	check(s.Stop(10 * time.Minute))
	size := s.diskBytes()
	check(s.caddy.Start())
	s.Process = s.caddy.Process
	return size
}

// timeLinks asks about the hit, one request at a time. With nothing to vary them, each follows the last one's cursor.
func (s *subject) timeLinks(what, method string, vary func() string) {
	var (
		latencies []time.Duration
		answer    api.Backlinks
	)
	query := s.url + "/xrpc/blue.microcosm.links." + method + "?" + url.Values{"subject": {hit}, "source": {simnet.LikeSource}}.Encode()
	u := s.measure(func() {
		for range linkQueries {
			more := ""
			if vary != nil {
				more = vary()
			} else if answer.Cursor != nil {
				more = "&cursor=" + *answer.Cursor
			}
			began := time.Now()
			body := must(request("GET", query+more, ""))
			latencies, answer = append(latencies, time.Since(began)), api.Backlinks{}
			if check(json.Unmarshal([]byte(body), &answer)); answer.Incomplete {
				check(fmt.Errorf("%s is incomplete", what))
			}
		}
	})
	fmt.Printf("%s, of %d: p50 %.2f ms, p99 %.2f ms; %.2f ms CPU each\n",
		what, answer.Total, percentile(latencies, 50), percentile(latencies, 99), u.per(linkQueries)/1000)
}
