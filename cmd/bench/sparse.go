package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// traffic counts a host's requests, and their bytes in both directions, headers included.
type traffic struct{ requests, bytes atomic.Int64 }

func countTraffic(host *simnet.Host) *traffic {
	t := new(traffic)
	host.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		answer := httptest.NewRecorder()
		host.ServeHTTP(answer, r)
		response := answer.Result()
		defer response.Body.Close()
		t.requests.Add(1)
		t.bytes.Add(int64(len(must(httputil.DumpRequest(r, true))) + len(must(httputil.DumpResponse(response, true)))))
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = w.Write(answer.Body.Bytes())
		return true
	})
	return t
}

// sparse has the default backfill fetch parts of one large repository.
func (b *bench) sparse() {
	const total = 100_000
	// Each of these lies at another place among the large collections.
	one := []string{"app.bsky.feed.postgate"}
	five := []string{"app.bsky.actor.status", "app.bsky.feed.pin", "app.bsky.feed.threadgate", "app.bsky.graph.list", "my.app.record"}
	writes, clock := simnet.History(1, total-20), syntax.NewTIDClock(0)
	for i := range 10 {
		for _, collection := range []string{one[0], five[i%len(five)]} {
			writes = append(writes, simnet.Put(collection+"/"+string(clock.Next()), fmt.Sprint("wanted record ", i)))
		}
	}
	a := b.net.NewAccount(b.net.NewPDS(), simnet.Style{NoHandle: true})
	a.Commit(writes...)
	export := len(a.CAR())
	fmt.Printf("%d records, in an export of %d bytes\n", len(a.Records()), export)

	for _, row := range []struct {
		name        string
		collections []string
	}{
		{"one collection", one}, {"five collections", five}, {"posts", []string{simnet.Posts}}, {"likes", []string{"app.bsky.feed.like"}},
	} {
		wanted := 0
		for path := range a.Records() {
			if collection, _, _ := strings.Cut(path, "/"); slices.Contains(row.collections, collection) {
				wanted++
			}
		}
		t := countTraffic(a.Home())
		s := b.hydrant(pureGo, "index {", "collections "+strings.Join(row.collections, " "), "}")
		must(request("PUT", s.url+"/admin/repos", string(a.DID)))
		var stats api.Stats
		await("the backfill", 1, func() float64 {
			check(json.Unmarshal([]byte(must(request("GET", s.url+"/admin/stats", ""))), &stats))
			return float64(stats.Index.Backfilled)
		})
		check(json.Unmarshal([]byte(must(request("GET", s.url+"/admin/stats", ""))), &stats))
		s.Kill()
		if stats.Index.Records != int64(wanted) {
			check(fmt.Errorf("%s: the index has %d records of %d", row.name, stats.Index.Records, wanted))
		}
		way := "exported"
		if stats.Index.SparseBackfills > 0 {
			way = "walked"
		}
		fmt.Printf("%-17s %6d records, %s: %d requests, %d bytes, %.2f%% of the export\n",
			row.name, wanted, way, t.requests.Load(), t.bytes.Load(), 100*float64(t.bytes.Load())/float64(export))
	}
}
