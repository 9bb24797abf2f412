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
