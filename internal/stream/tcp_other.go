//go:build !linux

package stream

import "syscall"

func unacknowledged(syscall.RawConn) int32 { return 0 }

func cork(syscall.RawConn, bool) {}
