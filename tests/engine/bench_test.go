package engine_test

import (
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/firehose"
)

// BenchmarkPipeline takes signed commits from 8 sockets to a consumer's. The
// hosts and the consumer share the process, and the heap holds the hosts' frames.
func BenchmarkPipeline(b *testing.B) {
	const accounts = 2000
	net := serialNetwork(b)
	load := net.NewLoad(8)
	n := start(b, net, pds(load.Hosts...), realTiming)
	conn, err := n.Dial(firehose.Path)
	require.NoError(b, err)
	var peak runtime.MemStats
	consume := func(count int) (size int) {
		for i := range count {
			_, frame, err := conn.ReadMessage()
			require.NoError(b, err)
			if size += len(frame); i%2000 == 0 {
				var now runtime.MemStats
				runtime.ReadMemStats(&now)
				peak.HeapInuse = max(peak.HeapInuse, now.HeapInuse)
			}
		}
		return size
	}
	for i := range accounts {
		load.Home(i).Emit(load.Commit(i))
	}
	consume(accounts)

	n.Admin("PATCH", "/ingestion", `{"firehose": false}`)
	for i := range b.N {
		load.Home(i % accounts).Emit(load.Commit(i % accounts))
	}
	b.ResetTimer()
	began := time.Now()
	n.Admin("PATCH", "/ingestion", `{"firehose": true}`)
	b.SetBytes(int64(consume(b.N) / b.N))
	b.ReportMetric(float64(b.N)/time.Since(began).Seconds(), "commits/s")
	b.ReportMetric(float64(peak.HeapInuse)/1e6, "heap-MB")
}
