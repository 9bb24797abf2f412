package stream

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
)

// maxCatchUp is how far ahead of a mirror a cursor may be and still be waited for.
const maxCatchUp = 1_000_000

var (
	errTooSlow     = closing{websocket.ClosePolicyViolation, firehose.ConsumerTooSlow}
	errFuture      = closing{websocket.ClosePolicyViolation, firehose.FutureCursor}
	errNewSequence = closing{websocket.CloseServiceRestart, "the upstream's sequence changed"}
)

func (s *Server) headSeq() int64 { return s.log.Head().Seq }

// seqCursor reads a cursor that counts events. Without one it returns -1.
func seqCursor(req *Request) (int64, error) {
	value := req.Query.Get("cursor")
	if value == "" {
		return -1, nil
	}
	n, err := strconv.ParseInt(value, 10, 64)
	if err != nil || n < 0 {
		return 0, api.Invalid("cursor must be an integer from 0 up")
	}
	return n, nil
}

// Firehose serves com.atproto.sync.subscribeRepos. On a mirror, a cursor may
// come from a sibling that is slightly ahead, so it is waited for.
func (s *Server) Firehose(req *Request, mirror bool) error {
	f, err := parseFilter(req.Query)
	if err != nil {
		return err
	}
	cursor, err := seqCursor(req)
	if err != nil {
		return err
	}
	from := cursor
	if cursor < 0 {
		from = s.headSeq() + 1
	}
	reader := s.log.Read(from, batchBytes)
	defer reader.Close()
	c := s.newConsumer(req, "firehose", s.headSeq)
	c.position.Store(max(from-1, 0))

	return s.serve(req, c, func(ctx context.Context) error {
		if head := s.headSeq(); mirror && (head == 0 || cursor-head <= maxCatchUp) {
			patience, cancel := context.WithTimeout(ctx, s.deps.Timing.CatchUp)
			_ = s.log.WaitHead(patience, cursor-1) // the head is checked next
			cancel()
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if head := s.headSeq(); cursor > head+1 {
			return c.refuse(errFuture, fmt.Sprintf("the newest seq is %d", head))
		}
		outdated := func() error {
			return c.queue(websocket.BinaryMessage, firehose.EncodeInfo(firehose.OutdatedCursor, "events are missing before the next one"))
		}
		if cursor > 0 && cursor < s.log.Oldest() {
			reader.Rewind()
			if err := outdated(); err != nil {
				return err
			}
		}
		err := s.pump(ctx, c, reader, outdated, func(e *eventlog.Entry) error {
			if !f.passes(e) || s.withheld(e) {
				return nil
			}
			return c.queue(websocket.BinaryMessage, e.Frame)
		})
		if errors.Is(err, errTooSlow) {
			return c.refuse(errTooSlow, "the consumer fell out of the replay window")
		}
		return err
	})
}

// refuse queues the error frame that goes with a closing.
func (c *consumer) refuse(end closing, message string) error {
	_ = c.queue(websocket.BinaryMessage, firehose.EncodeError(end.reason, message)) // the connection ends either way
	return end
}

// pump hands every entry to deliver, for replay and live alike. It calls
// damaged where it steps over a damaged part of the log.
func (s *Server) pump(ctx context.Context, c *consumer, reader *eventlog.Reader, damaged func() error, deliver func(*eventlog.Entry) error) error {
	for started := false; ; {
		entries, more, err := reader.Poll()
		switch {
		case errors.Is(err, eventlog.ErrReset):
			return errNewSequence
		case errors.Is(err, eventlog.ErrGap):
			if started && c.position.Load()+1 < s.log.Oldest() {
				s.tooSlow.Add(1)
				return errTooSlow
			}
			err = damaged()
		case err != nil:
		case len(entries) == 0:
			err = c.idle(ctx, more)
		default:
			for _, e := range entries {
				if err := deliver(e); err != nil {
					return err
				}
			}
			c.position.Store(entries[len(entries)-1].Seq)
			started, err = true, c.busy(ctx)
		}
		if err != nil {
			return err
		}
	}
}
