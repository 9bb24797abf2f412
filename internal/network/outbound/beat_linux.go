package outbound

import (
	"errors"
	"io"
	"net"
	"syscall"
	"time"
)

const (
	// beat is how often a busy connection is read. All share the same instants.
	beat = 15 * time.Millisecond
	// beatBytes of unread input are worth reading without waiting for the beat.
	beatBytes = 256 << 10
)

// beatConn reads a busy connection in bursts. Waking the process for each frame
// costs about as much as checking its signature, so while frames come faster
// than the beat, the kernel is told not to announce them, and they are fetched
// on the beat. A quiet connection is read the moment that something arrives.
type beatConn struct {
	net.Conn
	raw syscall.RawConn

	muted bool
	// drainedAt is when the last read emptied the socket, or zero if it did not.
	drainedAt time.Time
	sinceBeat int
}

func onBeat(conn net.Conn) net.Conn {
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			return &beatConn{Conn: conn, raw: raw}
		}
	}
	return conn
}

func (c *beatConn) Read(p []byte) (n int, err error) {
	drainedAt := c.drainedAt
	if c.muted && !drainedAt.IsZero() {
		if c.sinceBeat < beatBytes {
			time.Sleep(min(time.Until(drainedAt.Truncate(beat).Add(beat)), beat))
		}
		c.sinceBeat = 0
	}
	waitErr := c.raw.Read(func(fd uintptr) (done bool) {
		for n, err = syscall.Read(int(fd), p); errors.Is(err, syscall.EINTR); {
			n, err = syscall.Read(int(fd), p)
		}
		if errors.Is(err, syscall.EAGAIN) {
			c.mute(fd, false)
			return false
		}
		if !drainedAt.IsZero() && time.Since(drainedAt) < beat {
			c.mute(fd, true)
		}
		return true
	})
	switch {
	case waitErr != nil:
		return 0, waitErr
	case err != nil:
		return 0, &net.OpError{Op: "read", Net: "tcp", Addr: c.RemoteAddr(), Err: err}
	case n == 0 && len(p) > 0:
		return 0, io.EOF
	}
	if c.sinceBeat, c.drainedAt = c.sinceBeat+n, (time.Time{}); n < len(p) {
		c.drainedAt = time.Now()
	}
	return n, nil
}

// mute sets how much input the kernel lets gather before it announces any. A
// read that does not block takes what is there, whatever that is set to.
func (c *beatConn) mute(fd uintptr, muted bool) {
	if muted == c.muted {
		return
	}
	threshold := 1
	if muted {
		threshold = beatBytes
	}
	if syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVLOWAT, threshold) == nil {
		c.muted, c.sinceBeat = muted, 0
	}
}
