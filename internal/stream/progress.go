package stream

import (
	"context"
	"net"
	"reflect"
	"syscall"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// looksPerStall is how often the kernel is asked within the time that a consumer may stall.
const looksPerStall = 8

// watchProgress puts off the write deadline for as long as the peer takes data.
// A blocked write cannot tell: the kernel resumes it only once a third of a
// buffer of megabytes has drained, and under TLS it cannot be tried again.
func (s *socket) watchProgress(ctx context.Context) {
	if s.raw == nil {
		return
	}
	stall := s.server.deps.Timing.Stall
	for before := int32(0); task.Sleep(ctx, stall/looksPerStall); {
		if now := unacknowledged(s.raw); now != before {
			before = now
			_ = s.conn.SetWriteDeadline(time.Now().Add(stall)) // the next write reports a failure
		}
	}
}

// socketOf looks beneath TLS, and beneath wrappers that embed their connection, as Caddy's do. It may find nothing.
func socketOf(conn net.Conn) syscall.RawConn {
	switch c := conn.(type) {
	case syscall.Conn:
		raw, _ := c.SyscallConn()
		return raw
	case interface{ NetConn() net.Conn }:
		return socketOf(c.NetConn())
	}
	if wrapper := reflect.Indirect(reflect.ValueOf(conn)); wrapper.Kind() == reflect.Struct {
		if field := wrapper.FieldByName("Conn"); field.IsValid() {
			if inner, ok := reflect.TypeAssert[net.Conn](field); ok {
				return socketOf(inner)
			}
		}
	}
	return nil
}
