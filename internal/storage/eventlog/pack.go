package eventlog

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/klauspost/compress/zstd"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// A packed segment is its header, then each entry's content compressed by
// itself, then the records. So a filter reads only the records, and damage
// costs no more entries than it touches.
const (
	// hotFor covers the consumers that merely reconnect.
	hotFor    = time.Minute
	packEvery = 5 * time.Second
	// packRest is how many times as long as it worked the packer rests, so that a backlog takes half a core.
	packRest = 1
	// packSync keeps the writer's syncs from waiting behind a whole segment.
	packSync = 2 << 20
	packTemp = "packing.tmp"
)

// errDamagedEnd keeps a segment as it is: no later entry could record the hole.
var errDamagedEnd = errors.New("the segment ends in damage")

func (l *Log) packLoop(ctx context.Context) {
	for failing := false; task.Sleep(ctx, packEvery); {
		err := l.Pack(ctx, time.Now().Add(-hotFor))
		if err != nil && !failing && ctx.Err() == nil {
			l.logger.Warn("the event log stays uncompressed for now", zap.Error(err))
		}
		failing = err != nil
	}
}

// Pack compresses the finished segments that end before the given time. The log does so by itself.
func (l *Log) Pack(ctx context.Context, before time.Time) (failure error) {
	for _, s := range l.cold(before) {
		began := time.Now()
		if err := l.pack(ctx, s); err != nil {
			failure = fmt.Errorf("compressing %s: %w", s.path, err)
		}
		if !task.Sleep(ctx, packRest*time.Since(began)) {
			return ctx.Err()
		}
	}
	return failure
}

// cold lists the segments to pack. There are none while writing fails, since the writer needs the room.
func (l *Log) cold(before time.Time) (cold []*segment) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for i, next := range l.segments[1:] {
		if s := l.segments[i]; l.failure == nil && !s.packed && !s.empty() && !s.unpackable.Load() && next.after.TimeUS < before.UnixMicro() {
			cold = append(cold, s)
		}
	}
	return cold
}

// pack replaces a segment. The plain file goes only once the packed one is
// durable under its own name, so a crash leaves one of them or both.
func (l *Log) pack(ctx context.Context, plain *segment) error {
	l.packMu.Lock()
	defer l.packMu.Unlock()
	if !l.holds(plain) || l.Err() != nil {
		return nil
	}
	temp := filepath.Join(l.dir, packTemp)
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	packed := &segment{header: plain.header, path: segmentPath(l.dir, plain.number, packedSuffix), number: plain.number, packed: true, surveyed: true}
	packed.marker = newMarker()
	if err = errors.Join(packed.fillFrom(ctx, plain, f), f.Close()); err == nil {
		err = os.Rename(temp, packed.path)
	}
	if errors.Is(err, errDamagedEnd) || errors.Is(err, fs.ErrNotExist) {
		plain.unpackable.Store(true)
		return remove(temp)
	}
	if err != nil {
		return errors.Join(err, remove(temp))
	}
	if err := syncDir(l.dir); err != nil || !l.replace(plain, packed) {
		return errors.Join(err, remove(packed.path))
	}
	return remove(plain.path)
}

// replace reports false if the old segment has been pruned.
func (l *Log) replace(old, with *segment) bool {
	l.fileMu.Lock()
	defer l.fileMu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.segments, old)
	if i >= 0 {
		l.segments[i] = with
	}
	return i >= 0
}

// fillFrom writes and syncs s as the packed form of plain.
func (s *segment) fillFrom(ctx context.Context, plain *segment, f *os.File) error {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
		zstd.WithEncoderCRC(false), zstd.WithNoEntropyCompression(true), zstd.WithWindowSize(1<<20))
	if err != nil {
		return err
	}
	// An error sticks to the writer, and Flush returns it.
	out := bufio.NewWriterSize(f, scanBytes)
	_, _ = out.Write(make([]byte, segmentHeader))
	s.recordsAt = segmentHeader

	var records, content, packed []byte
	source, synced := plain.cursorAt(plain.recordsAt), int64(0)
	for e, err := range source.all() {
		if err != nil {
			return err
		}
		content = append(codec.Writer(content[:0]).Bytes(e.Journal), e.Frame...)
		packed = encoder.EncodeAll(content, packed[:0])
		_, _ = out.Write(packed)
		at := locator{s.recordsAt, len(packed), len(content), crc32.Checksum(packed, castagnoli)}
		s.post(e, int64(len(records)))
		records = append(append(records, s.marker...), seal(at.append(e.startRecord(nil, 32)))...)
		if s.recordsAt = at.end(); s.recordsAt-synced >= packSync {
			if err := errors.Join(out.Flush(), f.Sync(), ctx.Err()); err != nil {
				return err
			}
			synced = s.recordsAt
		}
	}
	if source.damaged {
		return errDamagedEnd
	}
	for i := range s.signposts {
		s.signposts[i].offset += s.recordsAt
	}
	s.first = s.signposts[0].Mark
	s.size.Store(s.recordsAt + int64(len(records)))
	_, _ = out.Write(records)
	if err := out.Flush(); err != nil {
		return err
	}
	_, err = f.WriteAt(s.encode(), 0)
	return errors.Join(err, f.Sync())
}
