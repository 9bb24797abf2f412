package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

var bigRecords = flag.Int("records", 20_000_000, "how many records the bigindex scenario fills")

// smallRecords is the size of a small index.
const smallRecords = simnet.CrowdShapes * simnet.CrowdMean

// bigIndex fills an index with records of the live network's mix, and then has it follow live commits.
func (b *bench) bigIndex() {
	// Whole runs of the crowd's shapes, and spare accounts for a backfill beside live commits.
	accounts := (*bigRecords + smallRecords - 1) / smallRecords * simnet.CrowdShapes
	crowd := b.net.NewCrowd(loadHosts, accounts+int(duration.Seconds()+1)*simnet.CrowdShapes/2)
	fmt.Printf("records of %d bytes on average, %d an account\n", crowd.RecordBytes, simnet.CrowdMean)
	options := []string{sources("pds", crowd.Hosts...), "index"}

	small := b.hydrant(pureGo, options...)
	u := small.fill(crowd.DIDs[:simnet.CrowdShapes], smallRecords)
	check(small.Stop(time.Minute))
	fmt.Printf("%d records: %.0f records/s; %.0f bytes each on disk after a clean stop\n", smallRecords, u.rate(smallRecords), small.diskBytes()/smallRecords)
	theirs := b.tapRate(crowd.DIDs[:simnet.CrowdShapes])

	s, records := b.hydrant(pureGo, options...), accounts*simnet.CrowdMean
	profiled := b.profile(s)
	u = s.fill(crowd.DIDs[:accounts], records)
	profiled()
	fmt.Printf("%d records: %.0f records/s, %.1f µs CPU each, %.0f MB, %.0f bytes each on disk, %.0f written\n",
		records, u.rate(records), u.per(records), u.peakMB, s.diskBytes()/float64(records), s.indexWritten()/float64(records))
	if theirs > 0 {
		fmt.Printf("%.1f× Tap's rate\n", u.rate(records)/theirs)
	}
	(&liveIndex{bench: b, s: s, crowd: crowd, accounts: accounts}).run(options[0])
}

func (s *subject) track(dids []syntax.DID) {
	var body strings.Builder
	for _, did := range dids {
		fmt.Fprintf(&body, "{\"did\":%q}\n", did)
	}
	must(request("PUT", s.url+"/admin/repos", body.String()))
}

// fill has accounts fetched, until a consumer has every record.
func (s *subject) fill(dids []syntax.DID, records int) usage {
	c := s.subscribe("/stream", false)
	return s.measure(func() {
		s.track(dids)
		awaitTotal(records, c)
	})
}

// tapRate returns the records a second at which Tap fills a small index, or 0 without peers.
func (b *bench) tapRate(dids []syntax.DID) float64 {
	if *noPeers {
		return 0
	}
	s := b.tap()
	defer s.Kill()
	c := s.subscribe("/channel", false)
	u := s.measure(func() {
		must(request("POST", s.url+"/repos/add", string(must(json.Marshal(struct {
			DIDs []syntax.DID `json:"dids"`
		}{dids})))))
		awaitTotal(smallRecords, c)
	})
	fmt.Printf("%s, %d records: %.0f records/s, %.0f MB\n", s.name, smallRecords, u.rate(smallRecords), u.peakMB)
	return u.rate(smallRecords)
}
