package outbound

import (
	"context"
	"errors"
	"net"
)

const maxHandshake = 1 << 20

// handshake adds two bounds that gorilla's dial lacks: it ends with its
// context, and it reads only so much before the upgrade.
type handshake struct {
	net.Conn
	dialer   *net.Dialer
	beat     *beat
	lifetime context.Context
	stop     func() bool
	read     int
}

func (h *handshake) dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := h.dialer.DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	conn = h.beat.adopt(conn)
	h.Conn = conn
	h.stop = context.AfterFunc(h.lifetime, func() { _ = conn.Close() })
	return h, nil
}

func (h *handshake) Read(p []byte) (int, error) {
	if h.stop != nil && h.read > maxHandshake {
		return 0, errors.New("the handshake is too long")
	}
	n, err := h.Conn.Read(p)
	h.read += n
	return n, err
}

// done lifts the bounds.
func (h *handshake) done() {
	if h.stop != nil {
		h.stop()
		h.stop = nil
	}
}
