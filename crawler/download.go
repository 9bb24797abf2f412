package crawler

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"sync/atomic"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	maxRepoBytes = index.MaxRepoBytes
	// A larger repository waits in a file, from which one of up to maxSmall is read back whole.
	maxInMemory = 1 << 20
	maxSmall    = 16 << 20
	// A download must bring minProgress in its first stall period, and twice as
	// much in each further one, up to maxDemand. A limit on its whole time would
	// fail large repositories, and a low rate would let a trickle hold its place for days.
	minProgress = 256 << 10
	maxDemand   = 8 << 20
)

var (
	errTooSlow  = errors.New("the download stalled")
	errTooLarge = reject.Errorf(reject.Oversized, "the repository exceeds %d bytes", maxRepoBytes)
)

// spool holds an export, or the answers of a walk one after another.
type spool struct {
	dir      string
	memory   []byte
	file     *os.File
	size     int64
	progress atomic.Int64
}

// download appends an answer.
func (s *spool) download(ctx context.Context, deps *Deps, target string) error {
	s.progress.Store(0)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for demand := int64(minProgress); task.Sleep(ctx, deps.Timing.Stall); demand = min(2*demand, maxDemand) {
			if s.progress.Swap(0) < demand {
				cancel(errTooSlow)
			}
		}
	}()
	resp, err := deps.Client.Get(ctx, target)
	if err == nil {
		defer resp.Body.Close()
		if err = errTooLarge; resp.ContentLength <= maxRepoBytes {
			_, err = io.Copy(s, resp.Body)
		}
	}
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, io.ErrUnexpectedEOF):
		return car.ErrTruncated
	}
	return err
}

func (s *spool) Write(p []byte) (n int, err error) {
	s.progress.Add(int64(len(p)))
	if s.size += int64(len(p)); s.size > maxRepoBytes {
		return 0, errTooLarge
	}
	if s.size <= maxInMemory {
		s.memory = append(s.memory, p...)
		return len(p), nil
	}
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.dir, "repo-*.car"); err != nil {
			return 0, err
		}
		if _, err := s.file.Write(s.memory); err != nil {
			return 0, err
		}
		s.memory = nil
	}
	return s.file.Write(p)
}

func (s *spool) ReadAt(p []byte, offset int64) (int, error) {
	if s.file != nil {
		return s.file.ReadAt(p, offset)
	}
	return bytes.NewReader(s.memory).ReadAt(p, offset)
}

// reader is for a spool that has stopped growing.
func (s *spool) reader() (_ io.ReaderAt, err error) {
	if s.size > maxSmall {
		return s.file, nil
	}
	if s.file != nil {
		s.memory = make([]byte, s.size)
		_, err = s.file.ReadAt(s.memory, 0)
	}
	return bytes.NewReader(s.memory), err
}

// discard removes the file. One that is left behind goes at the next start.
func (s *spool) discard() {
	if s.file != nil {
		_ = s.file.Close()
		_ = os.Remove(s.file.Name())
	}
}
