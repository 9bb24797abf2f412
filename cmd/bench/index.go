package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// repos makes accounts with so many records each, and has their CARs ready.
func (b *bench) repos(hosts, accounts, records int) (dids []string) {
	var homes []*simnet.Host
	for range hosts {
		homes = append(homes, b.net.NewPDS())
	}
	for i := range accounts {
		a := b.net.NewAccount(homes[i%hosts], simnet.Style{NoHandle: true})
		writes := make([]simnet.Write, records)
		for j := range writes {
			writes[j] = simnet.LoadWrite(i*records + j)
		}
		a.Commit(writes...)
		a.CAR()
		dids = append(dids, string(a.DID))
	}
	return dids
}

// index has a fresh server fetch accounts, until a consumer has every record.
func (b *bench) index(dids []string, records int) (*subject, usage) {
	s := b.hydrant(pureGo, "index")
	c := s.subscribe("/stream", false)
	return s, s.measure(func() {
		must(request("PUT", s.url+"/admin/repos", `{"did":"`+strings.Join(dids, `"}{"did":"`)+`"}`))
		awaitTotal(records, c)
	})
}

func (b *bench) backfill() {
	const accounts, each = 40, 2500
	dids := b.repos(loadHosts, accounts, each)
	report := func(s *subject, u usage) float64 {
		s.Kill()
		fmt.Printf("%-22s %.0f records/s, %.1f µs CPU per record, %.0f MB\n", s.name, u.rate(accounts*each), u.per(accounts*each), u.peakMB)
		return u.rate(accounts * each)
	}
	ours := report(b.index(dids, accounts*each))
	if *noPeers {
		return
	}
	s := b.tap()
	c := s.subscribe("/channel", false)
	theirs := report(s, s.measure(func() {
		must(request("POST", s.url+"/repos/add", string(must(json.Marshal(struct {
			DIDs []string `json:"dids"`
		}{dids})))))
		awaitTotal(accounts*each, c)
	}))
	fmt.Printf("%22s %.1f× the rate\n", "", ours/theirs)
}

func (b *bench) bigRepo() {
	fmt.Printf("records of %d bytes\n", len(simnet.LoadWrite(100_000).Record))
	for _, shape := range []struct{ accounts, each int }{{1, 125_000}, {1, 250_000}, {1, 500_000}, {10_000, 20}} {
		total := shape.accounts * shape.each
		s, u := b.index(b.repos(loadHosts, shape.accounts, shape.each), total)
		fmt.Printf("%5d × %6d records: %s, %.0f records/s, %.0f MB (%.0f MB with mapped files), %.0f bytes on disk per record\n",
			shape.accounts, shape.each, u.wall.Round(10*time.Millisecond), u.rate(total), u.peakMB, s.memory("VmHWM"), s.diskBytes()/float64(total))
		s.Kill()
	}
}
