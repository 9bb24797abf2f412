package e2e_test

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// outlet is a relay or a PDS of the simulation, which emits late and leaves things out.
type outlet struct {
	*simnet.Host
	isRelay bool
	// read is set if the server has it as a source.
	read bool
	// windowed is set if it may forget an event before the server has it for good.
	windowed bool
	// omits is the share of events that it leaves out in silence.
	omits float64

	mu      sync.Mutex
	lag     time.Duration
	pending []*delivery
	// sent holds what it has emitted in its present sequence, that the server is not known to have judged.
	sent     []*delivery
	wasReset bool
}

// delivery is one outlet's copy of an event.
type delivery struct {
	outlet *outlet
	event  simnet.Event
	due    time.Time
	seq    int64
	// judged is set once the server's cursor has passed it for good, and void if the server could no longer use it before that.
	judged, void bool
}

// assures reports whether the server has had every chance to use the delivery.
func (d *delivery) assures() bool { return d.outlet.read && !d.outlet.windowed && !d.void }

func (o *outlet) send(e simnet.Event) *delivery {
	o.mu.Lock()
	defer o.mu.Unlock()
	d := &delivery{outlet: o, event: e, due: time.Now().Add(o.lag)}
	o.pending = append(o.pending, d)
	return d
}

func (o *outlet) setLag(lag time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.lag = lag
}

// emitDue emits, in order, what is due by a time.
func (o *outlet) emitDue(by time.Time) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for ; len(o.pending) > 0 && !o.pending[0].due.After(by); o.pending = o.pending[1:] {
		d := o.pending[0]
		o.Emit(d.event)
		d.seq, o.sent = o.Seq(), append(o.sent, d)
	}
}

// noteCursor takes in the server's cursor. After a reset it may be one of the old sequence, and tells nothing.
func (o *outlet) noteCursor(cursor int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for ; !o.wasReset && len(o.sent) > 0 && o.sent[0].seq <= cursor; o.sent = o.sent[1:] {
		o.sent[0].judged = true
	}
}

// reset starts a new sequence, which erases the old one.
func (o *outlet) reset() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, d := range o.sent {
		d.void = true
	}
	o.sent, o.wasReset = nil, true
	o.Reset(0)
}

// laggingPLC makes the network's directory show changes late, and fail at times.
type laggingPLC struct {
	client *testclient.Client
	outage atomic.Int32

	mu    sync.Mutex
	stale map[syntax.DID]staleDocument
}

type staleDocument struct {
	body  string
	until time.Time
}

func newLaggingPLC(t testing.TB, net *simnet.Network) *laggingPLC {
	const bypass = "Simulation"
	plc := &laggingPLC{client: (&testclient.Client{T: t, Base: net.PLC.URL()}).With(bypass, "yes"), stale: map[syntax.DID]staleDocument{}}
	net.PLC.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		body, lags := plc.lagsFor(syntax.DID(strings.TrimPrefix(r.URL.Path, "/")))
		switch status := plc.outage.Load(); {
		case r.Header.Get(bypass) != "":
			return false
		case status != 0:
			w.WriteHeader(int(status))
		case lags:
			_, _ = io.WriteString(w, body)
		default:
			return false
		}
		return true
	})
	return plc
}

func (plc *laggingPLC) lagsFor(did syntax.DID) (body string, lags bool) {
	plc.mu.Lock()
	defer plc.mu.Unlock()
	return plc.stale[did].body, time.Now().Before(plc.stale[did].until)
}

// freeze keeps showing a DID's present document for a while.
func (plc *laggingPLC) freeze(did syntax.DID, lag time.Duration) {
	body := plc.client.Do("GET", "/"+string(did), "").Is(http.StatusOK).Body
	plc.mu.Lock()
	defer plc.mu.Unlock()
	plc.stale[did] = staleDocument{body, time.Now().Add(lag)}
}
