package stream

import (
	"crypto/tls"
	"net"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSocketIsFoundBeneathWrappers(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	tcp, err := net.Dial("tcp", listener.Addr().String())
	require.NoError(t, err)
	defer tcp.Close()
	pipe, _ := net.Pipe()

	type wrapper struct{ net.Conn }
	for conn, want := range map[net.Conn]bool{
		tcp: true, &wrapper{tls.Server(wrapper{tcp}, nil)}: true, &wrapper{pipe}: false, &wrapper{}: false,
	} {
		found := socketOf(conn) != nil
		require.Equal(t, want, found, "%T", conn)
	}
}
