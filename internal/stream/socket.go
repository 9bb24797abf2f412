package stream

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gorilla/websocket"
)

// batchBytes is how much is read from the log, and written to a consumer, at once.
const batchBytes = 256 << 10

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// socket writes WebSocket frames. gorilla makes a system call for each message,
// which is most of the cost of fan-out, so it only reads here.
type socket struct {
	server *Server
	conn   net.Conn
	pings  *time.Ticker
	sent   atomic.Int64

	// buf holds queued frames, and is nil while there are none.
	buf    *[]byte
	queued int64

	writeMu sync.Mutex
	// broken is set by a failed write, which may have sent half a frame.
	broken error
}

func appendFrame(dst []byte, opcode int, payload []byte) []byte {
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
	return append(dst, payload...)
}

// queue adds a message, and sends the queue if it is full.
func (s *socket) queue(opcode int, payload []byte) error {
	if s.buf == nil {
		s.buf = buffers.Get().(*[]byte)
	}
	*s.buf = appendFrame(*s.buf, opcode, payload)
	if s.queued++; len(*s.buf) >= batchBytes {
		return s.flush()
	}
	return nil
}

func (s *socket) flush() error {
	if s.buf == nil {
		return nil
	}
	err := s.write(*s.buf)
	if err == nil {
		s.sent.Add(s.queued)
		s.server.sent.Add(s.queued)
		s.server.sentBytes.Add(int64(len(*s.buf)))
	}
	if *s.buf = (*s.buf)[:0]; cap(*s.buf) <= 2*batchBytes {
		buffers.Put(s.buf)
	}
	s.buf, s.queued = nil, 0
	return err
}

// control sends a control frame at once. It may be called from any goroutine.
func (s *socket) control(opcode int, payload []byte) error {
	return s.write(appendFrame(nil, opcode, payload))
}

func (s *socket) sendClose(c closing) error {
	const maxReason = 123
	if err := s.flush(); err != nil {
		return err
	}
	reason := strings.ToValidUTF8(c.reason[:min(len(c.reason), maxReason)], "")
	return s.control(websocket.CloseMessage, websocket.FormatCloseMessage(c.code, reason))
}

func (s *socket) write(frames []byte) error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.broken == nil {
		s.broken = s.conn.SetWriteDeadline(time.Now().Add(s.server.deps.Timing.Stall))
	}
	if s.broken == nil {
		if _, s.broken = s.conn.Write(frames); errors.Is(s.broken, os.ErrDeadlineExceeded) {
			s.server.tooSlow.Add(1)
		}
	}
	return s.broken
}
