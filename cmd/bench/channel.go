package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/peers"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
)

// channel times a backfill from /repos/add until one socket has acknowledged
// every record, and the server's outbox is empty.
func (b *bench) channel() {
	const accounts, each = 40, 1250
	dids := b.repos(loadHosts, accounts, each)
	drain := func(s *subject) float64 {
		defer s.Kill()
		acked := s.acknowledge()
		u := s.measure(func() {
			must(request("POST", s.url+"/repos/add", `{"dids":["`+strings.Join(dids, `","`)+`"]}`))
			await("delivery", accounts*each, func() float64 { return float64(acked.Load()) })
			await("the outbox", accounts*each, func() float64 {
				var stats map[string]float64
				check(json.Unmarshal([]byte(must(request("GET", s.url+"/stats/outbox-buffer", ""))), &stats))
				return max(accounts*each-stats["outbox_buffer"], 0)
			})
		})
		fmt.Printf("%-22s %.0f records/s, %.1f µs CPU per record, %.0f MB\n", s.name, u.rate(accounts*each), u.per(accounts*each), u.peakMB)
		return u.rate(accounts * each)
	}
	c := process.NewCaddy(b.path(pureGo), b.newDir())
	check(c.Configure("\nhydrant_tap {\nallow_unauthenticated\n}", append(b.commonOptions(), "index")...))
	ours := drain(b.launch(pureGo, c))
	if *noPeers {
		return
	}
	port := process.FreePort()
	p := must(peers.Tap{Dir: b.newDir(), Port: port, PLC: b.net.PLC, Relay: b.net.NewRelay()}.Start())
	theirs := drain(&subject{Process: p, name: "indigo tap", url: "http://" + process.Address(port)})
	fmt.Printf("%22s %.1f× the rate\n", "", ours/theirs)
}

// acknowledge answers each event of /channel with an ack of its own, as Tap's client does, and counts the distinct records.
func (s *subject) acknowledge() *atomic.Int64 {
	dialer := websocket.Dialer{ReadBufferSize: 128 << 10}
	conn, resp, err := dialer.Dial(strings.Replace(s.url, "http", "ws", 1)+"/channel", nil)
	check(err)
	check(resp.Body.Close())
	records, seen := new(atomic.Int64), map[int64]bool{}
	go func() {
		defer conn.Close()
		for {
			var event struct {
				ID   int64  `json:"id"`
				Type string `json:"type"`
			}
			if conn.ReadJSON(&event) != nil || conn.WriteMessage(websocket.TextMessage, fmt.Appendf(nil, `{"type":"ack","id":%d}`, event.ID)) != nil {
				return
			}
			if event.Type == "record" && !seen[event.ID] {
				seen[event.ID] = true
				records.Add(1)
			}
		}
	}()
	return records
}
