//go:build unix

package store

import (
	"os"
	"syscall"
)

// keepOwner gives path the owner of the file that it replaces, so that the
// service can still open a database that root compacted.
func keepOwner(path string, original os.FileInfo) error {
	stat, ok := original.Sys().(*syscall.Stat_t)
	if !ok || os.Geteuid() != 0 {
		return nil
	}
	return os.Chown(path, int(stat.Uid), int(stat.Gid))
}
