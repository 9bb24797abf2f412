//go:build !linux

package outbound

import "net"

// beat leaves connections to Go's poller.
type beat struct{}

func (*beat) adopt(conn net.Conn) net.Conn { return conn }
