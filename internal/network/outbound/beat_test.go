package outbound

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// TestBeatLosesAndStrandsNothing writes bursts with pauses between them. Each
// must arrive whole without a later write to announce it.
func TestBeatLosesAndStrandsNothing(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	dialled, err := net.Dial("tcp", listener.Addr().String())
	require.NoError(t, err)
	defer dialled.Close()
	sender, err := listener.Accept()
	require.NoError(t, err)
	conn, rng := onBeat(dialled), rand.NewChaCha8([32]byte{})
	require.NoError(t, conn.SetReadDeadline(time.Now().Add(time.Minute)))

	for i := range 40 {
		want := make([]byte, []int{1, 5000, 40_000, 2_000_000}[i%4])
		_, _ = rng.Read(want)
		go func() {
			time.Sleep(time.Duration(i%3) * 20 * time.Millisecond)
			for part := range slices.Chunk(want, len(want)/10+1) {
				_, _ = sender.Write(part)
				time.Sleep(time.Millisecond)
			}
		}()
		got := make([]byte, len(want))
		_, err := io.ReadFull(conn, got)
		require.NoError(t, err)
		require.True(t, bytes.Equal(want, got))
	}
	require.NoError(t, sender.Close())
	_, err = conn.Read(make([]byte, 1))
	require.ErrorIs(t, err, io.EOF)
}
