package stream

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gorilla/websocket"
)

// batchBytes is how much is read from the log, and written to a consumer, at once.
const batchBytes = 256 << 10

// writeBytes is the most that is written under one deadline.
const writeBytes = 64 << 10

// tlsRecord is the most that TLS passes to the kernel in one call.
const tlsRecord = 16 << 10

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// socket writes WebSocket frames. gorilla makes a system call for each message,
// which is most of the cost of fan-out, so it only reads here.
type socket struct {
	server *Server
	conn   net.Conn
	// raw is the socket beneath conn, or nil if it cannot be reached.
	raw    syscall.RawConn
	secure bool
	pings  *time.Ticker
	sent   atomic.Int64

	// buf holds queued frames, and is nil while there are none.
	buf    *[]byte
	queued int64

	writeMu sync.Mutex
	// broken is set by a failed write, which may have sent half a frame.
	broken error
}

func appendHeader(dst []byte, opcode int, payload []byte) []byte {
	const final = 0x80
	dst = append(dst, final|byte(opcode))
	switch n := len(payload); {
	case n < 126:
		dst = append(dst, byte(n))
	case n < 1<<16:
		dst = binary.BigEndian.AppendUint16(append(dst, 126), uint16(n))
	default:
		dst = binary.BigEndian.AppendUint64(append(dst, 127), uint64(n))
	}
	return dst
}

// queue adds a message, and sends the queue if it is full.
func (s *socket) queue(opcode int, payload []byte) error {
	if s.buf == nil {
		s.buf = buffers.Get().(*[]byte)
	}
	s.queued++
	if *s.buf = appendHeader(*s.buf, opcode, payload); len(payload) >= batchBytes {
		return s.flushWith(payload) // not copied, since many consumers may be stalled on it
	}
	if *s.buf = append(*s.buf, payload...); len(*s.buf) >= batchBytes {
		return s.flush()
	}
	return nil
}

func (s *socket) flush() error { return s.flushWith(nil) }

// flushWith sends the queue, and then the payload of the header that it ends with.
func (s *socket) flushWith(payload []byte) error {
	if s.buf == nil {
		return nil
	}
	err := s.write(*s.buf, payload)
	if err == nil {
		s.sent.Add(s.queued)
		s.server.sent.Add(s.queued)
		s.server.sentBytes.Add(int64(len(*s.buf) + len(payload)))
	}
	if *s.buf = (*s.buf)[:0]; cap(*s.buf) <= 2*batchBytes {
		buffers.Put(s.buf)
	}
	s.buf, s.queued = nil, 0
	return err
}

// control sends a control frame at once. It may be called from any goroutine.
func (s *socket) control(opcode int, payload []byte) error {
	return s.write(append(appendHeader(nil, opcode, payload), payload...))
}

func (s *socket) sendClose(c closing) error {
	const maxReason = 123
	if err := s.flush(); err != nil {
		return err
	}
	reason := strings.ToValidUTF8(c.reason[:min(len(c.reason), maxReason)], "")
	return s.control(websocket.CloseMessage, websocket.FormatCloseMessage(c.code, reason))
}

// write gives each piece a deadline of its own, so a consumer need not take a whole batch in time.
func (s *socket) write(parts ...[]byte) error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	// Each record would otherwise go down the network stack, and wake its reader, by itself.
	if s.secure && s.raw != nil && len(parts[0]) > tlsRecord {
		cork(s.raw, true)
		defer cork(s.raw, false)
	}
	for _, part := range parts {
		for piece := range slices.Chunk(part, writeBytes) {
			if s.broken == nil {
				s.broken = s.writePiece(piece)
			}
		}
	}
	return s.broken
}

func (s *socket) writePiece(piece []byte) error {
	if err := s.conn.SetWriteDeadline(time.Now().Add(s.server.deps.Timing.Stall)); err != nil {
		return err
	}
	_, err := s.conn.Write(piece)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.server.tooSlow.Add(1)
	}
	return err
}
