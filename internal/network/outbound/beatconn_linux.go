package outbound

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	// Below floodFloor bytes in a beat, no receive buffer is near full, and
	// above floodCeiling, gathering more would save nothing.
	floodFloor   = 16 << 10
	floodCeiling = 1 << 20
	// Only a handshake and pings are written, so a full socket is just tried again.
	writeRetry = 50 * time.Millisecond
)

// beatConn is a TCP connection whose reader is woken by the beat. It has one reader at a time.
type beatConn struct {
	beat          *beat
	local, remote net.Addr
	// wake means that input, the deadline or the end may have come.
	wake, hurry task.Bell
	// taken counts the bytes since the reader last waited.
	taken int

	// mu keeps the descriptor from being closed, and reused, during a call. No call blocks.
	mu                          sync.Mutex
	fd                          int
	closed                      bool
	readDeadline, writeDeadline time.Time
	// The deadline moves with each frame, so timer is left to ring at alarmAt, which may be too early.
	timer   *time.Timer
	alarmAt time.Time
}

// adopt moves a connection to the beat. If it cannot, it returns it as it is.
func (b *beat) adopt(conn net.Conn) net.Conn {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return conn
	}
	c := &beatConn{beat: b, local: conn.LocalAddr(), remote: conn.RemoteAddr(), wake: task.NewBell(), fd: -1}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if dup, _, errno := syscall.Syscall(syscall.SYS_FCNTL, fd, syscall.F_DUPFD_CLOEXEC, 0); errno == 0 {
				c.fd = int(dup)
			}
		})
	}
	if c.fd < 0 {
		return conn
	}
	c.timer = time.AfterFunc(time.Hour, c.wake.Ring)
	if c.timer.Stop(); b.add(c) != nil {
		_ = syscall.Close(c.fd)
		return conn
	}
	_ = conn.Close() // the socket lives on in the copy
	return c
}

func (c *beatConn) Read(p []byte) (int, error) {
	for len(p) > 0 {
		n, err := c.try(syscall.Read, p, &c.readDeadline)
		switch {
		case errors.Is(err, syscall.EAGAIN):
			c.await()
		case err != nil:
			return 0, c.failure("read", err)
		case n == 0:
			return 0, io.EOF
		default:
			c.taken += n
			return n, nil
		}
	}
	return 0, nil
}

func (c *beatConn) Write(p []byte) (written int, err error) {
	for written < len(p) {
		switch n, err := c.try(syscall.Write, p[written:], &c.writeDeadline); {
		case errors.Is(err, syscall.EAGAIN):
			time.Sleep(writeRetry)
		case err != nil:
			return written, c.failure("write", err)
		default:
			written += n
		}
	}
	return written, nil
}

func (c *beatConn) try(call func(fd int, p []byte) (int, error), p []byte, deadline *time.Time) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closed:
		return 0, net.ErrClosed
	case !deadline.IsZero() && time.Until(*deadline) <= 0:
		return 0, os.ErrDeadlineExceeded
	}
	for {
		if n, err := call(c.fd, p); !errors.Is(err, syscall.EINTR) {
			return n, err
		}
	}
}

func (c *beatConn) failure(op string, err error) error {
	return &net.OpError{Op: op, Net: "tcp", Source: c.local, Addr: c.remote, Err: err}
}

func (c *beatConn) await() {
	c.mu.Lock()
	if !c.closed && c.isFlooded() {
		c.hurry.Ring()
	}
	c.taken = 0
	c.setAlarm()
	c.mu.Unlock()
	<-c.wake
}

// isFlooded reports whether so much came that the sender may have had to stop.
// Waiting for the beat would then cap a replay at one buffer for each.
func (c *beatConn) isFlooded() bool {
	if c.taken < floodFloor {
		return false
	}
	buffer, _ := syscall.GetsockoptInt(c.fd, syscall.SOL_SOCKET, syscall.SO_RCVBUF) // half of it is for data
	return c.taken >= min(buffer/3, floodCeiling)
}

// setAlarm makes sure that the timer rings by the deadline. It needs mu.
func (c *beatConn) setAlarm() {
	if !c.closed && !c.readDeadline.IsZero() && (c.readDeadline.Before(c.alarmAt) || time.Until(c.alarmAt) <= 0) {
		c.alarmAt = c.readDeadline
		c.timer.Reset(time.Until(c.alarmAt))
	}
}

func (c *beatConn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return c.failure("close", net.ErrClosed)
	}
	c.closed = true
	c.timer.Stop()
	c.beat.remove(c)
	c.wake.Ring()
	return syscall.Close(c.fd)
}

func (c *beatConn) SetReadDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.readDeadline = t
	c.setAlarm()
	return nil
}

func (c *beatConn) SetWriteDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.writeDeadline = t
	return nil
}

func (c *beatConn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *beatConn) LocalAddr() net.Addr  { return c.local }
func (c *beatConn) RemoteAddr() net.Addr { return c.remote }
