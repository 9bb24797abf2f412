package outbound

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func pair(t *testing.T, b *beat) (conn, sender net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	dialled, err := net.Dial("tcp", listener.Addr().String())
	require.NoError(t, err)
	sender, err = listener.Accept()
	require.NoError(t, err)
	conn = b.adopt(dialled)
	t.Cleanup(func() { _, _ = conn.Close(), sender.Close() })
	return conn, sender
}

func TestNextLook(t *testing.T) {
	// waits returns how long input that comes at an interval waits, at most and how often.
	waits := func(interval time.Duration, count int) (longest time.Duration, wakes int) {
		var due, woke time.Time
		for at := time.Unix(0, 0); count > 0; at, count = at.Add(interval), count-1 {
			if at.After(woke) {
				if woke = at; due.After(at) {
					woke = due
				}
				due, wakes = nextLook(due, woke), wakes+1
			}
			longest = max(longest, woke.Sub(at))
		}
		return longest, wakes
	}
	longest, _ := waits(beatPeriod, 1000)
	assert.Zero(t, longest, "a slow stream")
	longest, _ = waits(time.Microsecond, freeWakes)
	assert.Zero(t, longest, "a short flurry")
	longest, wakes := waits(beatPeriod/20, 20_000)
	assert.LessOrEqual(t, longest, beatPeriod)
	assert.InDelta(t, 1000, wakes, freeWakes+1)
}

func TestBeatKeepsDeadlinesAndCloses(t *testing.T) {
	b := new(beat)
	for range 3 { // the last connection to close ends the poller
		conn, sender := pair(t, b)
		read := func() error { _, err := conn.Read(make([]byte, 1)); return err }
		require.NoError(t, conn.SetReadDeadline(time.Now().Add(time.Hour)))
		time.AfterFunc(10*time.Millisecond, func() { _ = conn.SetReadDeadline(time.Now()) })
		require.ErrorIs(t, read(), os.ErrDeadlineExceeded)

		began := time.Now()
		require.NoError(t, conn.SetReadDeadline(began.Add(10*time.Millisecond)))
		require.NoError(t, conn.SetDeadline(began.Add(50*time.Millisecond)))
		require.ErrorIs(t, read(), os.ErrDeadlineExceeded)
		require.GreaterOrEqual(t, time.Since(began), 50*time.Millisecond)

		require.NoError(t, conn.SetDeadline(time.Time{}))
		time.AfterFunc(10*time.Millisecond, func() { _, _ = sender.Write([]byte{1}) })
		require.NoError(t, read())
		require.NoError(t, conn.SetWriteDeadline(time.Now().Add(100*time.Millisecond)))
		_, err := conn.Write(make([]byte, 64<<20))
		require.ErrorIs(t, err, os.ErrDeadlineExceeded)

		time.AfterFunc(10*time.Millisecond, func() { _ = conn.Close() })
		require.ErrorIs(t, read(), net.ErrClosed)
	}
}

// More connections have news than one look takes in, and they come and go meanwhile.
func TestBeatServesManyConnections(t *testing.T) {
	b := new(beat)
	var readers sync.WaitGroup
	for i := range 400 {
		conn, sender := pair(t, b)
		require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
		readers.Go(func() {
			defer conn.Close()
			got, err := io.ReadAll(conn)
			assert.NoError(t, err)
			assert.Len(t, got, i%20)
		})
		go func() {
			defer sender.Close()
			for range i % 20 {
				time.Sleep(10 * time.Millisecond)
				_, _ = sender.Write([]byte{1})
			}
		}()
	}
	readers.Wait()
}

// TestBeatLosesAndStrandsNothing writes bursts with pauses between them. Each
// must arrive whole without a later write to announce it.
func TestBeatLosesAndStrandsNothing(t *testing.T) {
	conn, sender := pair(t, new(beat))
	rng := rand.NewChaCha8([32]byte{})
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
	_, err := conn.Read(make([]byte, 1))
	require.ErrorIs(t, err, io.EOF)
}
