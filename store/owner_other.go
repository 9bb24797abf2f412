//go:build !unix

package store

import "os"

func keepOwner(string, os.FileInfo) error { return nil }
