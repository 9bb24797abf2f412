package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/cursor"
)

const (
	// strikes is how often a refused cursor or an undecodable frame is tried.
	strikes = 3
	// A large frame costs a PDS one more event of its budgets for each bytesPerEvent.
	bytesPerEvent = 64 << 10

	// There are thousands of PDSes, and a few relays.
	pdsReadBuffer = 16 << 10
	// TLS has a buffer of its own.
	secureReadBuffer = 1 << 10
	relayReadBuffer  = 128 << 10
)

// follower reads a source, one connection after another.
type follower struct {
	*source

	// These last from one connection to the next.
	futureCursors, undecodables int
	skippedAt, announcedAt      time.Time
	// restarted is set from a sequence change until the next event.
	restarted bool
	// window is the tally at the start of the current authority window.
	window tally

	// These describe the current connection.
	dialled, progressed bool
	from                cursor.Position
	joined, outdated    bool
	// answered is set once the source has shown that it knows the cursor.
	answered atomic.Bool
	disorder *time.Timer
}

// follow reads one connection until it fails.
func (f *follower) follow(ctx context.Context) error {
	f.dialled, f.progressed, f.joined, f.outdated, f.disorder = false, false, false, false, nil
	f.answered.Store(false)
	if f.from = f.origin.Cursor.Last(); !f.from.Set {
		f.from = f.listed().start()
	}
	conn, err := f.subscribe(ctx, dialCursor(f.from))
	if err != nil {
		return err
	}
	defer conn.Close()
	if f.dialled = true; !f.from.Set && f.kind == PDS {
		// If this connection brings no event, the next starts at 0: going live
		// again would lose what the host wrote in between.
		f.origin.Cursor.Reset(cursor.At(0))
	}
	f.setConnected(true)
	defer f.setConnected(false)

	verdict := f.doubtSilence(ctx, conn)
	err = f.read(ctx, conn)
	err = cmp.Or(verdict(), err)
	if f.disorder != nil && !f.disorder.Stop() {
		return &fault{kind: faultOutOfOrder, err: errors.New("the source went back in its sequence"), again: true}
	}
	if errors.Is(err, errSequenceChanged) {
		conn.Close()
		return f.restart(ctx, err)
	}
	return err
}

func (s *source) subscribe(ctx context.Context, seq int64) (*outbound.Firehose, error) {
	buffer := relayReadBuffer
	if s.kind == PDS {
		if buffer = pdsReadBuffer; s.endpoint.TLS {
			buffer = secureReadBuffer
		}
	}
	conn, err := s.in.deps.Client.Subscribe(ctx, s.endpoint, seq, buffer)
	if err == nil && s.kind == PDS && outbound.IsRelay(conn.Header) {
		conn.Close()
		return nil, outbound.ErrRelay
	}
	return conn, err
}

func (f *follower) read(ctx context.Context, conn *outbound.Firehose) error {
	var frame firehose.Frame
	for {
		if f.from.Fingerprint == 0 || f.answered.Load() { // or its silence may be that of a new sequence
			f.origin.Listening()
		}
		raw, err := conn.Read()
		f.origin.Busy()
		if reject.ReasonOf(err) == reject.Internal {
			return err
		}
		for range 1 + len(raw)/bytesPerEvent {
			if err := f.pace(ctx); err != nil {
				return err
			}
		}
		if err == nil {
			err = frame.Parse(raw)
		}
		if err != nil {
			err = f.unreadable(err)
		} else {
			err = f.handle(ctx, conn, &frame)
		}
		if err != nil {
			return err
		}
	}
}

// unreadable handles a frame that has no seq to go by. One that does not
// decode may be a passing fault, so it is asked for again before it is skipped.
func (f *follower) unreadable(err error) error {
	if reject.ReasonOf(err) == reject.Undecodable {
		// Without a cursor there is no asking again, and a host that has just
		// had a frame skipped is not worth a reconnect for each.
		retry := f.origin.Cursor.Last().Set || f.from.Set
		if f.undecodables++; retry && f.undecodables < strikes && time.Since(f.skippedAt) > 60*f.in.deps.Timing.Retry {
			return &fault{kind: faultUndecodable, err: err, again: true}
		}
		f.skippedAt = time.Now()
	}
	f.in.pipeline.Count(f.origin, "", err)
	f.noteMissing(reject.ReasonOf(err).String(), fmt.Sprintf("skipped a frame after seq %d: %s", f.origin.Cursor.Last().Seq, reject.DetailOf(err)))
	return nil
}

var (
	errUnknownType = reject.Errorf(reject.UnknownType, "unknown frame type")
	errBadSeq      = reject.Errorf(reject.Malformed, "seq is missing or out of range")
	errOutOfOrder  = reject.Errorf(reject.OutOfOrder, "seq does not rise")
)

// validSeq lets a source count as high as it likes, unless its numbers are
// served as they are, to consumers that may hold them in a float.
func (s *source) validSeq(seq int64) bool {
	return seq > 0 && (s.kind != Mirror || seq <= firehose.MaxSeq)
}

func (f *follower) handle(ctx context.Context, conn *outbound.Firehose, frame *firehose.Frame) error {
	validSeq := f.validSeq(frame.Seq)
	switch {
	case frame.Kind == firehose.Error:
		return f.errorFrame(frame)
	case frame.Kind == firehose.Info:
		if frame.Name == firehose.OutdatedCursor {
			f.noteOutdated()
		}
		return nil
	case frame.Kind == firehose.Unknown && (f.kind != Mirror || !validSeq):
		f.in.pipeline.Count(f.origin, "", errUnknownType)
		return nil
	case !validSeq:
		f.in.pipeline.Count(f.origin, frame.DID, errBadSeq)
		return nil
	}
	if !f.joined {
		if isNew, err := f.join(ctx, frame); !isNew || err != nil {
			return err
		}
	} else if frame.Seq <= f.origin.Cursor.Last().Seq {
		// A repeat is harmless, but if nothing newer follows, the sequence may
		// have changed, which a reconnect finds out.
		f.in.pipeline.Count(f.origin, frame.DID, errOutOfOrder)
		if f.disorder == nil {
			f.disorder = time.AfterFunc(5*f.in.deps.Timing.Retry, conn.Close)
		}
		return nil
	}
	if f.disorder != nil {
		f.disorder.Stop()
		f.disorder = nil
	}
	f.progressed, f.restarted, f.futureCursors, f.undecodables = true, false, 0, 0
	f.update(func() { f.health.meter.note(time.Now(), frame.When()) })
	if f.kind == Mirror {
		return f.copyFrame(ctx, frame)
	}
	if err := f.in.pipeline.Submit(ctx, f.origin, frame); err != nil {
		return err
	}
	return cmp.Or(f.checkAlias(), f.checkAuthority())
}

func (f *follower) errorFrame(frame *firehose.Frame) error {
	err := fmt.Errorf("the source sent %.60q: %.200q", frame.Name, frame.Message)
	if frame.Name != firehose.FutureCursor || f.joined || f.from.Seq == 0 {
		return &fault{kind: faultErrorFrame, err: err}
	}
	// A host that is being restored may come back with its old sequence.
	if f.futureCursors++; f.futureCursors < strikes {
		return &fault{kind: faultFuture, err: err, again: true}
	}
	return fmt.Errorf("%w: it calls seq %d a future cursor", errSequenceChanged, f.from.Seq)
}
