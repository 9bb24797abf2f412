package main

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

const (
	pace         = 2000 // events per second
	loadHosts    = 8
	loadAccounts = 4000
)

// pacedEvents is the length of a paced phase.
func pacedEvents() int { return int(duration.Seconds() * pace) }

// event is a signed commit, made ahead so that every subject gets the same ones.
type event struct {
	*firehose.Frame
	host *simnet.Host
}

// generate makes n commits, the ith by the account that pick names.
func generate(load *simnet.Load, n int, pick func(i int) int) []event {
	events := make([]event, n)
	for i := range events {
		account := pick(i)
		events[i] = event{load.Commit(account).Frame(), load.Home(account)}
	}
	return events
}

func inTurn(i int) int { return i % loadAccounts }

// through returns the same events as a relay carries them.
func through(relay *simnet.Host, events []event) []event {
	carried := make([]event, len(events))
	for i, e := range events {
		carried[i] = event{e.Frame, relay}
	}
	return carried
}

func (e event) emit() {
	e.host.EmitFrame(func(seq int64) []byte { return e.AppendWithSeq(make([]byte, 0, len(e.Raw)+8), seq) })
}

func emitAll(events []event) {
	for _, e := range events {
		e.emit()
	}
}

func emitPaced(n int, next func(i int) event) { emitAt(pace, n, next) }

// emitAt emits so many events a second, and returns when each event was due. Latency
// counts from then, so that a sender which is held up does not hide it.
func emitAt(rate, n int, next func(i int) event) (due func(i int) time.Time) {
	began := time.Now()
	due = func(i int) time.Time { return began.Add(time.Duration(i) * time.Second / time.Duration(rate)) }
	for i := range n {
		time.Sleep(time.Until(due(i)))
		next(i).emit()
	}
	return due
}

// rewind empties hosts for the next subject.
func rewind(hosts ...*simnet.Host) {
	for _, h := range hosts {
		h.Reset(0)
	}
}

func awaitSubscribers(n int, hosts ...*simnet.Host) {
	for _, h := range hosts {
		await("connecting", float64(n), func() float64 { return float64(h.Connections()) })
	}
}

// consumer counts a stream's messages.
type consumer struct {
	count atomic.Int64
	// arrived holds when each commit came, if the consumer is timed. Read it only once all have.
	arrived map[syntax.TID]time.Time
}

func (s *subject) subscribe(path string, timed bool) *consumer {
	dialer := websocket.Dialer{ReadBufferSize: 128 << 10, TLSClientConfig: s.tls}
	conn, resp, err := dialer.Dial(strings.Replace(s.url, "http", "ws", 1)+path, http.Header{})
	check(err)
	check(resp.Body.Close())
	c := new(consumer)
	if timed {
		c.arrived = map[syntax.TID]time.Time{}
	}
	go func() {
		defer conn.Close()
		for buf := make([]byte, 16<<10); ; c.count.Add(1) {
			_, message, err := conn.NextReader()
			if err != nil {
				return
			}
			var f firehose.Frame
			if n, _ := io.ReadFull(message, buf); timed && f.Parse(buf[:n]) == nil {
				c.arrived[f.Rev] = time.Now()
			}
		}
	}()
	return c
}

// awaitTotal waits until the consumers together have had n messages.
func awaitTotal(n int, consumers ...*consumer) {
	await("delivery", float64(n), func() (total float64) {
		for _, c := range consumers {
			total += float64(c.count.Load())
		}
		return total
	})
}

// paced emits events at the pace, and waits until the consumers have had
// deliveries more messages. The first consumer must be timed.
func (b *bench) paced(s *subject, events []event, deliveries int, consumers ...*consumer) (u usage, report string) {
	u = b.pacedAt(pace, s, events, deliveries, consumers...)
	return u, fmt.Sprintf("%.0f events/s, p50 %.1f ms, p99 %.1f ms, %.0f MB", u.rate(len(events)), u.p50, u.p99, u.peakMB)
}

// pacedAt is paced at another rate.
func (b *bench) pacedAt(rate int, s *subject, events []event, deliveries int, consumers ...*consumer) (u usage) {
	defer b.profile(s)()
	for _, c := range consumers {
		deliveries += int(c.count.Load())
	}
	var due func(int) time.Time
	u = s.measure(func() {
		due = emitAt(rate, len(events), func(i int) event { return events[i] })
		awaitTotal(deliveries, consumers...)
	})
	var latencies []time.Duration
	for i, e := range events {
		if at, ok := consumers[0].arrived[e.Rev]; ok {
			latencies = append(latencies, at.Sub(due(i)))
		}
	}
	u.p50, u.p99 = percentile(latencies, 50), percentile(latencies, 99)
	return u
}

// warm attaches a timed consumer, and sends the events that make the identities known.
func warm(s *subject, events []event, passing int) *consumer {
	c := s.subscribe(firehose.Path, true)
	time.Sleep(200 * time.Millisecond) // indigo's programs subscribe a consumer only after the upgrade
	emitAll(events)
	awaitTotal(passing, c)
	return c
}

func describe(events []event) {
	size := 0
	for _, e := range events {
		size += len(e.Raw)
	}
	fmt.Printf("%d commits of %d bytes on average\n", len(events), size/len(events))
}
