package engine_test

import (
	"fmt"
	"maps"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// soon is within, for something that must happen.
func soon(done func() bool) bool { return within(testclient.Patience, done) }

// carried reports whether the firehose carries the event, once its host has been read.
func carried(n *node, feed *testclient.Feed, h *simnet.Host, e simnet.Event) bool {
	n.AwaitRead(h)
	return soon(func() bool {
		return slices.ContainsFunc(testclient.Parse(n.T, feed.Messages()), func(f *firehose.Frame) bool { return simnet.Key(f) == e.Key() })
	})
}

func inSync(n *node, a *simnet.Account) bool {
	return soon(func() bool { got := n.Records(a.DID); return got != nil && maps.Equal(got, a.Records()) })
}

// stateOf describes an account, and the counts of rejections that are not zero.
func stateOf(n *node, a *simnet.Account) string {
	r := n.Repo(a.DID)
	counts := n.Stats().Rejected
	maps.DeleteFunc(counts, func(_ string, v int64) bool { return v == 0 })
	return fmt.Sprintf("status=%s held=%q index=%+v last_rejection=%+v rejected=%v", r.Status, r.Held, r.Index, r.LastRejection, counts)
}

// within reports whether done becomes true in time.
func within(d time.Duration, done func() bool) bool {
	for deadline := time.Now().Add(d); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// replayed returns all that a firehose gives from a cursor, up to its present head.
func replayed(n *node, cursor int64) []*firehose.Frame {
	n.T.Helper()
	log := n.engine.Load().Journal.Log
	testclient.Eventually(n.T, "the log is synced", func() bool { return log.Head() == log.Assigned() })
	feed := n.Firehose(fmt.Sprint("cursor=", cursor))
	for last := -1; last != len(feed.Messages()); time.Sleep(400 * time.Millisecond) {
		last = len(feed.Messages())
	}
	return testclient.Parse(n.T, feed.Messages())
}

func countKind(frames []*firehose.Frame, did syntax.DID, kind firehose.Kind) (n int) {
	for _, f := range frames {
		if f.Kind == kind && (did == "" || f.DID == did) {
			n++
		}
	}
	return n
}

func hasEvent(feed *testclient.Feed, e simnet.Event) bool {
	key := e.Key()
	return slices.ContainsFunc(testclient.Parse(feed.T, feed.Messages()), func(f *firehose.Frame) bool { return simnet.Key(f) == key })
}

func hangOn(h *simnet.Host, method string) {
	h.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if !strings.HasSuffix(r.URL.Path, method) {
			return false
		}
		<-r.Context().Done()
		return true
	})
}

// delayOf measures how long an event takes to come out, up to a limit.
func delayOf(feed *testclient.Feed, h *simnet.Host, e simnet.Event, limit time.Duration) time.Duration {
	began := time.Now()
	h.Emit(e)
	within(limit, func() bool { time.Sleep(40 * time.Millisecond); return hasEvent(feed, e) })
	return time.Since(began).Round(time.Millisecond)
}

func heapInUse() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func awaitIndexCaughtUp(n *node, hosts ...*simnet.Host) {
	n.AwaitRead(hosts...)
	time.Sleep(100 * time.Millisecond)
	testclient.Eventually(n.T, "the index has read the log", func() bool { return n.Stats().Index.Lag == 0 })
}
