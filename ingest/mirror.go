package ingest

import (
	"context"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/cursor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
)

// copyFrame puts an upstream's frame in the log as it is.
func (s *source) copyFrame(ctx context.Context, frame *firehose.Frame) error {
	log := s.in.deps.Journal.Log
	if err := log.WaitRoom(ctx); err != nil {
		return err
	}
	if frame.Seq > log.Assigned().Seq {
		_ = frame.DecodeOps() // without readable ops, it matches no collection
		log.Append(eventlog.Draft{Frame: frame, Seq: frame.Seq})
		s.in.pipeline.Count(s.origin, frame.DID, nil)
	}
	s.origin.Cursor.Pass(cursor.Position{Set: true, Seq: frame.Seq, Fingerprint: frame.Fingerprint()})
	return nil
}

// noteMissing records a gap in a source's stream. A mirror has no other source
// to fill it from, so it is also a hole in the log.
func (s *source) noteMissing(kind, detail string) {
	s.recordGap(kind, detail)
	if s.kind == Mirror {
		s.in.deps.Journal.Log.NoteHole()
	}
}

// endOfLog is a mirror's cursor. Only a log that has never held an event has none.
func (s *source) endOfLog() cursor.Position {
	end := s.in.deps.Journal.Log.Assigned()
	return cursor.Position{Set: end != eventlog.Mark{}, Seq: end.Seq, Fingerprint: s.loggedFingerprint(end.Seq)}
}

// isMirrored reports whether a mirror already has this event under this seq,
// which shows that its upstream lags and has not changed its sequence.
func (s *source) isMirrored(frame *firehose.Frame) bool {
	return s.kind == Mirror && s.loggedFingerprint(frame.Seq) == frame.Fingerprint()
}

func (s *source) loggedFingerprint(seq int64) uint64 {
	var frame firehose.Frame
	if frame.Parse(s.in.deps.Journal.Log.Frame(seq)) != nil {
		return 0
	}
	return frame.Fingerprint()
}
