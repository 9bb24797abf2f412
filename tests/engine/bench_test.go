package engine_test

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// BenchmarkPipeline takes signed commits from 8 sockets to a consumer's. The
// hosts and the consumer share the process, and count in its time and its heap.
func BenchmarkPipeline(b *testing.B) {
	const accounts, inFlight = 2000, 2000
	net := serialNetwork(b)
	load := net.NewLoad(8)
	for _, h := range load.Hosts {
		h.SetQuirks(simnet.Quirks{Window: inFlight})
	}
	// The commits wait in a file, so that the heap does not grow with b.N.
	spool, err := os.Create(filepath.Join(b.TempDir(), "frames"))
	require.NoError(b, err)
	defer spool.Close()
	offsets := []int64{0}
	for i := range accounts + b.N {
		size, err := spool.Write(load.Commit(i % accounts).Encode(int64(1 + i/len(load.Hosts))))
		require.NoError(b, err)
		offsets = append(offsets, offsets[i]+int64(size))
	}

	conn, err := start(b, net, pds(load.Hosts...), realTiming).Dial(firehose.Path)
	require.NoError(b, err)
	var peakHeap uint64
	relay := func(from, to int) {
		for sent, got := from, from; got < to; got++ {
			for ; sent < min(to, got+inFlight); sent++ {
				frame := make([]byte, offsets[sent+1]-offsets[sent])
				_, err := spool.ReadAt(frame, offsets[sent])
				require.NoError(b, err)
				load.Home(sent).EmitRaw(frame)
			}
			_, _, err := conn.ReadMessage()
			if require.NoError(b, err); got%500 == 0 {
				var now runtime.MemStats
				runtime.ReadMemStats(&now)
				peakHeap = max(peakHeap, now.HeapInuse)
			}
		}
	}
	relay(0, accounts) // resolves the identities
	b.SetBytes(offsets[accounts] / accounts)
	b.ResetTimer()
	relay(accounts, accounts+b.N)
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "commits/s")
	b.ReportMetric(float64(peakHeap)/1e6, "heap-MB")
}
