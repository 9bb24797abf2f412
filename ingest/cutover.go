package ingest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/cursor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// peekRetries is how long a source counts as merely slow, as a multiple of the first retry's pause.
const peekRetries = 3

var errSequenceChanged = errors.New("the source has a new sequence")

// dialCursor asks for the event at the cursor again, if it is known, so that it
// can be compared. Some servers start at the cursor and some after it, so it asks for one less.
func dialCursor(p cursor.Position) int64 {
	switch {
	case !p.Set:
		return outbound.Live
	case p.Fingerprint != 0:
		return p.Seq - 1
	}
	return p.Seq
}

// join reads a connection's first frames, until they meet the cursor. It
// reports whether the frame is new, or that the sequence has changed.
func (f *follower) join(ctx context.Context, frame *firehose.Frame) (isNew bool, err error) {
	from := f.from
	defer func() { f.answered.Store(f.joined) }()
	switch {
	case !from.Set:
		// Saved at once: after a crash, "live" would mean a later place.
		f.joined = true
		return true, f.setCursor(ctx, cursor.At(frame.Seq-1))
	case frame.Seq > from.Seq:
		f.joined = true
		// A PDS erases deleted accounts' events, and says when a cursor is too old. Relays do neither.
		if from.Fingerprint != 0 && (f.outdated || f.kind != PDS) && frame.Seq > from.Seq+1 {
			f.noteMissing("outdated_cursor", fmt.Sprintf("asked for seq %d, and got %d", from.Seq, frame.Seq))
		}
		return true, nil
	case frame.Seq == from.Seq:
		if from.Fingerprint != 0 && !frame.HasFingerprint(from.Fingerprint) {
			return false, fmt.Errorf("%w: seq %d is now another event", errSequenceChanged, from.Seq)
		}
		f.joined = true
		f.origin.Cursor.Pass(from)
		return false, nil
	case f.restarted:
		f.joined = true // it ignores cursors, so take what it has
		return true, f.startOver(ctx, frame.Seq-1)
	case frame.Seq == dialCursor(from), f.isMirrored(frame):
		return false, nil
	}
	return false, fmt.Errorf("%w: asked for seq %d, and got %d", errSequenceChanged, from.Seq, frame.Seq)
}

// noteOutdated handles OutdatedCursor. If only the event that was asked for
// again has expired, as on every quiet host, nothing is missing: join finds out.
func (f *follower) noteOutdated() {
	f.outdated = true
	f.answered.Store(true)
	if f.joined {
		f.noteMissing("outdated_cursor", fmt.Sprintf("the source lacks events after seq %d", f.origin.Cursor.Last().Seq))
	} else if f.from.Fingerprint == 0 && f.from.Seq > 0 && !f.restarted {
		f.noteMissing("outdated_cursor", fmt.Sprintf("the source no longer has seq %d", f.from.Seq))
	}
}

// doubtSilence covers a new sequence that ends one short of the cursor, which
// takes the request for that event without a word. If the event does not come,
// a second connection asks for the cursor itself, and conn is closed if that is
// refused. verdict, called once conn has ended, says whether it was.
func (f *follower) doubtSilence(ctx context.Context, conn *outbound.Firehose) (verdict func() error) {
	var changed error
	doubt := task.NewGroup(ctx, f.in.deps.Log)
	if from := f.from; from.Fingerprint != 0 {
		doubt.Go(func(ctx context.Context) {
			if !task.Sleep(ctx, peekRetries*f.in.deps.Timing.Retry) || f.answered.Load() {
				return
			}
			if frame, err := f.peek(ctx, from.Seq); err == nil && frame.Name == firehose.FutureCursor && !f.answered.Load() {
				changed = fmt.Errorf("%w: it ends before seq %d", errSequenceChanged, from.Seq)
				conn.Close()
			}
		})
	}
	return func() error {
		doubt.Stop()
		return changed
	}
}

func (s *source) setCursor(ctx context.Context, p cursor.Position) error {
	s.origin.Cursor.Restart(p)
	if err := s.in.deps.Journal.Checkpoint(ctx); err != nil {
		return &fault{kind: faultStorage, err: err}
	}
	return nil
}

// startOver continues after seq in a new sequence, for which a mirror starts a new window.
func (s *source) startOver(ctx context.Context, seq int64) error {
	if s.kind == Mirror {
		if err := s.in.deps.Journal.Log.Reset(seq); err != nil {
			return &fault{kind: faultStorage, err: err}
		}
	}
	return s.setCursor(ctx, cursor.At(seq))
}

// restart moves the cursor into the new sequence: to its start for a PDS, and
// some way back from its head for a relay. Deduplication absorbs the overlap.
func (f *follower) restart(ctx context.Context, cause error) error {
	var seq int64
	if f.kind != PDS {
		head, err := f.peek(ctx, outbound.Live) // a quiet relay is a small one, whose whole window can be read
		if err != nil {
			return err
		}
		sample := head
		if f.kind == Mirror && head.Seq == 0 {
			if sample, err = f.peek(ctx, f.in.deps.Journal.Log.Oldest()); err != nil {
				return err
			}
		}
		if f.isMirrored(sample) {
			return &fault{kind: faultFuture, err: errors.New("the upstream is behind this mirror")}
		}
		seq = max(head.Seq-1-f.in.config.Load().Rewind, 0)
	}
	if err := f.startOver(ctx, seq); err != nil {
		return err
	}
	f.restarted, f.futureCursors = true, 0
	f.update(func() { f.health.sequenceChanges++ })
	f.in.sequenceChanges.Add(1)
	if time.Since(f.announcedAt) > time.Minute { // a host may do this at every connection
		f.announcedAt = time.Now()
		f.in.deps.Log.Warn("a source's sequence changed", zap.Stringer("url", f.endpoint),
			zap.Int64("old_cursor", f.from.Seq), zap.Int64("new_cursor", seq), zap.NamedError("cause", cause))
		f.in.notify(api.NoticeSequenceChanged, f.source, cause.Error())
	}
	return &fault{kind: faultSequence, err: cause, again: true}
}

// peek returns the first event or error frame from a cursor, or an empty frame if the source is quiet.
func (s *source) peek(ctx context.Context, seq int64) (*firehose.Frame, error) {
	conn, err := s.subscribe(ctx, seq)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	patience, cancel := context.WithTimeout(ctx, peekRetries*s.in.deps.Timing.Retry)
	defer cancel()
	defer context.AfterFunc(patience, conn.Close)()
	for frame := new(firehose.Frame); ; {
		raw, err := conn.Read()
		switch {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case patience.Err() != nil:
			return new(firehose.Frame), nil
		case err != nil:
			return nil, err
		case frame.Parse(raw) == nil && (frame.Name == firehose.FutureCursor || s.validSeq(frame.Seq)):
			return frame, nil
		}
	}
}
