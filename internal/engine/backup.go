package engine

import (
	"context"
	"io"
	"os"
)

// Backup hands send a consistent copy of the database. The copy is made on
// disk first, so that a slow download holds no transaction open.
func (e *Engine) Backup(ctx context.Context, send func(file *os.File, size int64)) error {
	if err := e.Journal.Checkpoint(ctx); err != nil {
		return err
	}
	file, err := os.CreateTemp(e.tempDir, "backup-*.db")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	defer context.AfterFunc(e.draining, func() { _ = file.Close() })()
	if err := e.DB.Backup(file); err != nil {
		return err
	}
	size, err := file.Seek(0, io.SeekCurrent)
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err == nil {
		send(file, size)
	}
	return err
}
