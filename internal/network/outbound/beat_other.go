//go:build !linux

package outbound

import "net"

func onBeat(conn net.Conn) net.Conn { return conn }
