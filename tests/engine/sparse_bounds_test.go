package engine_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/crawler"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// Keys may repeat a record up to a multiple of what was downloaded, which is less for a walk.
func TestWalkThatRepeatsARecordGivesWayToTheExport(t *testing.T) {
	net := network(t)
	a := net.NewAccount(net.NewPDS(), plain)
	var writes []simnet.Write
	shared := simnet.Put(fewNotes+"/any", strings.Repeat("x", 20_000))
	for i := range 100 {
		shared.Path = fmt.Sprint(fewNotes, "/", i)
		writes = append(writes, shared, simnet.Put(fmt.Sprint(bulkBefore, "/", i), strings.Repeat(fmt.Sprint(i, " "), 3000)))
	}
	a.Commit(writes...)
	n := start(t, net, keeping(crawler.Sparse, fewNotes))
	n.track(a)
	n.requireKept(a, fewNotes)
	stats := n.Stats().Index
	require.Equal(t, []int64{0, 1}, []int64{stats.Failures, stats.SparseFallbacks})
}

func TestExportAfterALongWalkHoldsUpNoOtherWalk(t *testing.T) {
	net := network(t)
	host := net.NewPDS()
	a, b := lopsided(net, host, 1500), lopsided(net, host, 1500)
	release := make(chan struct{})
	defer close(release)
	calls := watchCalls(host, func(w http.ResponseWriter, _ *http.Request, method string, nth int) bool {
		if method == "getRepo" && nth == 1 {
			<-release
		}
		fails := method == "getBlocks" && nth == 36
		if fails {
			w.WriteHeader(http.StatusInternalServerError)
		}
		return fails
	})
	n := start(t, net, keeping(crawler.Sparse, "app.*"), func(s *setup) { s.timing.Stall = time.Hour })
	n.track(a)
	testclient.Eventually(t, "the first is being exported", func() bool { return calls.of("getRepo") == 1 })
	n.track(b)
	n.requireKept(b, "")
	require.Equal(t, 1, calls.of("getRepo"))
}

// With no tick, nothing but the walk itself can notice the change.
func TestFilterThatChangesDuringAWalk(t *testing.T) {
	net := network(t)
	a := lopsided(net, net.NewPDS(), 200)
	changed := make(chan struct{})
	goOn := sync.OnceFunc(func() { close(changed) })
	defer goOn()
	calls := watchCalls(a.Home(), func(_ http.ResponseWriter, _ *http.Request, method string, _ int) bool {
		if method == "getBlocks" {
			<-changed
		}
		return false
	})
	n := start(t, net, keeping(crawler.Sparse, fewNotes), func(s *setup) { s.timing.Tick, s.timing.Stall = time.Hour, time.Hour })
	n.track(a)
	testclient.Eventually(t, "the walk has begun", func() bool { return calls.of("getBlocks") > 0 })
	n.Admin("PATCH", "/filter", `{"collections": [%q, %q]}`, bulkAfter, fewTags)
	goOn()
	n.requireKept(a, bulkAfter, fewTags)
	require.Zero(t, calls.of("getRepo"))
}
