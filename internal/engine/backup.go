package engine

import (
	"archive/tar"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

// Backup is a consistent copy, ready to be sent. It is made on disk first, so
// that a slow download holds no transaction open.
type Backup struct {
	// Name is a file name for it.
	Name string
	Size int64

	dir string
	// archived lists the files of a tar. Without any, the backup is the database itself.
	archived []*tar.Header
}

// Backup copies the database. Close must follow.
func (e *Engine) Backup(ctx context.Context) (*Backup, error) {
	if err := e.Journal.Checkpoint(ctx); err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(e.tempDir, "backup-")
	if err != nil {
		return nil, err
	}
	b := &Backup{Name: DatabaseFile, dir: dir}
	if b.Size, err = e.copyDatabase(filepath.Join(dir, DatabaseFile)); err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

func (e *Engine) copyDatabase(path string) (int64, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	defer context.AfterFunc(e.draining, func() { _ = file.Close() })()
	if err := e.DB.Backup(file); err != nil {
		return 0, err
	}
	return file.Seek(0, io.SeekCurrent)
}

// BackupWithIndex copies the database and the index, as a tar. Close must follow.
func (e *Engine) BackupWithIndex(ctx context.Context) (*Backup, error) {
	ix, _ := e.Index()
	if ix == nil {
		return nil, api.Invalid("with=index: this server keeps no index")
	}
	if err := ix.Ready(); err != nil {
		return nil, err
	}
	// The database comes first. Sources resume from its cursors, so the index may be ahead of it, but not behind.
	b, err := e.Backup(ctx)
	if err != nil {
		return nil, err
	}
	if err = ix.Copy(ctx, filepath.Join(b.dir, IndexDir), e.Journal.Log.Head().Seq); err == nil {
		err = b.archive()
	}
	if err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

func (b *Backup) archive() error {
	// A tar is a block for each header, its content in whole blocks, and two more.
	const block = 512
	b.Name, b.Size = "hydrant.tar", 2*block
	return fs.WalkDir(os.DirFS(b.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		h := &tar.Header{Typeflag: tar.TypeReg, Name: name, Size: info.Size(), Mode: 0o600, ModTime: info.ModTime(), Format: tar.FormatGNU}
		if entry.IsDir() {
			h.Typeflag, h.Name, h.Size, h.Mode = tar.TypeDir, name+"/", 0, 0o700
		}
		b.archived, b.Size = append(b.archived, h), b.Size+block+(h.Size+block-1)/block*block
		return nil
	})
}

// Send writes the backup's Size bytes.
func (b *Backup) Send(w io.Writer) error {
	if b.archived == nil {
		return b.sendFile(w, DatabaseFile)
	}
	archive := tar.NewWriter(w)
	for _, h := range b.archived {
		err := archive.WriteHeader(h)
		if err == nil && h.Typeflag == tar.TypeReg {
			err = b.sendFile(archive, h.Name)
		}
		if err != nil {
			return err
		}
	}
	return archive.Close()
}

func (b *Backup) sendFile(w io.Writer, name string) error {
	file, err := os.Open(filepath.Join(b.dir, name))
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = io.Copy(w, file)
	return err
}

// Close removes the copy.
func (b *Backup) Close() error { return os.RemoveAll(b.dir) }
