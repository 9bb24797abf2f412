package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// Compact shrinks the database and the index of a stopped server, and reports each one's size.
func Compact(ctx context.Context, dir string, report func(path string, before, after int64)) (err error) {
	path := filepath.Join(dir, DatabaseFile)
	before, after, err := store.Compact(path)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no database at %s: give the server's data_dir", path)
	}
	if err != nil {
		return err
	}
	report(path, before, after)

	lock, err := store.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	path = filepath.Join(dir, IndexDir)
	owner, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if before, after, err = index.Compact(ctx, path); err == nil {
		report(path, before, after)
	}
	files, listErr := os.ReadDir(path)
	for _, file := range files {
		err = errors.Join(err, store.KeepOwner(filepath.Join(path, file.Name()), owner))
	}
	return errors.Join(err, listErr)
}
