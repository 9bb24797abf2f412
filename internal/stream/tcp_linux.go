package stream

import (
	"syscall"
	"unsafe"
)

// unacknowledged returns how many written bytes the peer has yet to take, or 0 if that is unknown.
func unacknowledged(socket syscall.RawConn) (n int32) {
	_ = socket.Control(func(fd uintptr) { // fails only once the socket is closed
		_, _, _ = syscall.Syscall(syscall.SYS_IOCTL, fd, syscall.TIOCOUTQ, uintptr(unsafe.Pointer(&n)))
	})
	return n
}

// cork has the kernel hold back packets that are not full, until it is turned off.
func cork(socket syscall.RawConn, on bool) {
	value := 0
	if on {
		value = 1
	}
	_ = socket.Control(func(fd uintptr) { // a socket that is not TCP just sends at once
		_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_CORK, value)
	})
}
