package rehearsal

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
)

// Latencies run from when a commit was due at its host, so they include the host's delay.
type Latencies []time.Duration

// Percentile is 0 if there are none.
func (l Latencies) Percentile(p int) time.Duration {
	if len(l) == 0 {
		return 0
	}
	slices.Sort(l)
	return l[(len(l)-1)*p/100].Round(time.Millisecond)
}

// Delivery is what a consumer saw.
type Delivery struct {
	// Known and New leave out the first third of the run.
	Known, New Latencies
	// Unexpected counts forged and repeated commits.
	Unexpected int
}

// watcher is a consumer that times each commit.
type watcher struct {
	conn *websocket.Conn
	// ended is closed once err is set.
	ended chan struct{}
	err   error

	mu       sync.Mutex
	delivery Delivery
	recent   Latencies
}

func (r *run) watch(from time.Time) (*watcher, error) {
	dialer := websocket.Dialer{TLSClientConfig: r.net.Authority.Client(), ReadBufferSize: 128 << 10}
	conn, resp, err := dialer.Dial(strings.Replace(r.url, "http", "ws", 1)+firehose.Path+"?cursor=0", nil)
	if err != nil {
		return nil, err
	}
	w := &watcher{conn: conn, ended: make(chan struct{})}
	go func() {
		defer close(w.ended)
		w.err = w.read(r, from)
	}()
	return w, resp.Body.Close()
}

func (w *watcher) read(r *run, from time.Time) error {
	var (
		raw bytes.Buffer
		f   firehose.Frame
	)
	for ; ; raw.Reset() {
		_, message, err := w.conn.NextReader()
		if err == nil {
			_, err = raw.ReadFrom(message)
		}
		if err == nil {
			err = f.Parse(raw.Bytes())
		}
		if err != nil {
			return err
		}
		if f.Kind != firehose.Commit {
			continue
		}
		commit, expected := r.traffic.Passed(f.DID, f.Rev)
		latency := time.Since(commit.Due)
		w.mu.Lock()
		switch d := &w.delivery; {
		case !expected:
			d.Unexpected++
		case commit.Due.Before(from):
		case commit.Known:
			d.Known = append(d.Known, latency)
		default:
			d.New = append(d.New, latency)
		}
		if commit.Known {
			w.recent = append(w.recent, latency)
		}
		w.mu.Unlock()
	}
}

// lately returns the p99 of known accounts since the last call.
func (w *watcher) lately() time.Duration {
	w.mu.Lock()
	recent := w.recent
	w.recent = nil
	w.mu.Unlock()
	return recent.Percentile(99)
}

func (w *watcher) stop() (Delivery, error) {
	select {
	case <-w.ended:
		return w.delivery, fmt.Errorf("the relay's firehose ended: %w", w.err)
	default:
	}
	err := w.conn.Close()
	<-w.ended
	return w.delivery, err
}
