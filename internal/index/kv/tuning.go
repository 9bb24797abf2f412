package kv

import (
	"bytes"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable/block"
	"go.uber.org/zap"
)

const (
	// The write buffers are taken out of the cache.
	cacheBytes  = 224 << 20
	bufferBytes = 64 << 20
	// A read unpacks a whole block. Larger ones save little more space.
	blockBytes = 16 << 10
)

// compression is zstd at its fastest. Much of a record is a hash in base32,
// which only entropy coding shrinks.
var compression = &block.CompressionProfile{
	Name:       "records",
	DataBlocks: block.BalancedCompression.DataBlocks, ValueBlocks: block.BalancedCompression.ValueBlocks,
	OtherBlocks: block.BalancedCompression.OtherBlocks, MinReductionPercent: 5,
}

func tuning(d *disk, o Options) *pebble.Options {
	p := &pebble.Options{
		FS: d, Logger: logger{d, o.Log}, Cleaner: cleaner{},
		// Named, so that a newer Pebble does not change the stored format unasked.
		FormatMajorVersion: pebble.FormatValueSeparation,
		CacheSize:          cacheBytes, MemTableSize: bufferBytes, MemTableStopWritesThreshold: 2,
		// Live records land all over the store, so each merge rewrites all that it
		// touches. Few large merges write less than many small ones.
		L0CompactionThreshold: 20, L0StopWritesThreshold: 48, LBaseMaxBytes: 384 << 20,
		// A backfill's files do not overlap, so they move down for free, but only
		// until live records lie over them. By default 2 GB of them would wait for that.
		L0CompactionFileThreshold: 100,
		// A large sync would hold up those of the event log.
		BytesPerSync: 512 << 10, WALBytesPerSync: 512 << 10,
		EventListener: &pebble.EventListener{
			DataCorruption: func(info pebble.DataCorruptionInfo) {
				d.halt(fmt.Errorf("%s is damaged; restore a backup, or remove %s to fetch everything again", info.Path, d.dir))
			},
			BackgroundError: func(err error) { o.Log.Warn("the index's store failed in the background; retrying", zap.Error(err)) },
		},
	}
	for i := range p.Levels {
		p.Levels[i] = pebble.LevelOptions{
			BlockSize: blockBytes, IndexBlockSize: 2 * blockBytes, FilterPolicy: bloom.FilterPolicy(10),
			Compression: func() *block.CompressionProfile { return compression },
		}
		p.TargetFileSizes[i] = min(int64(4<<20)<<i, 64<<20)
	}
	p.Levels[len(p.Levels)-1].FilterPolicy = pebble.NoFilterPolicy // which reads do not consult
	// Reads cause no compactions, so that writing follows from what is written.
	p.Experimental.ReadSamplingMultiplier = -1
	// Keys with different first bytes get different files, so that those which
	// are added in order move down the levels without being written again.
	p.Experimental.SpanPolicyFunc = func(start []byte) (pebble.SpanPolicy, []byte, error) {
		first := start[:min(1, len(start))]
		if len(first) == 0 {
			return pebble.SpanPolicy{}, []byte{1}, nil
		}
		return pebble.SpanPolicy{PreferFastCompression: bytes.Contains(o.Hot, first)}, After(first), nil
	}
	return p
}

// cleaner deletes old files. Being an ArchiveCleaner keeps Pebble from holding
// old journals for reuse, with deleted values in them.
type cleaner struct {
	pebble.DeleteCleaner
	archiving
}

type archiving struct{ pebble.ArchiveCleaner }

type logger struct {
	disk *disk
	log  *zap.Logger
}

func (l logger) Infof(format string, args ...any)  { l.log.Sugar().Debugf(format, args...) }
func (l logger) Errorf(format string, args ...any) { l.log.Sugar().Warnf(format, args...) }

// Fatalf may not return, and a panic in one of Pebble's goroutines would end the process.
func (l logger) Fatalf(format string, args ...any) {
	l.disk.halt(fmt.Errorf(format, args...))
	select {}
}
