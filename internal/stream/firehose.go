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

// live stands for no cursor.
const live = -1

// maxCatchUp is how far ahead of a mirror a cursor may be and still be waited for.
const maxCatchUp = 1_000_000

var (
	errTooSlow     = closing{websocket.ClosePolicyViolation, firehose.ConsumerTooSlow}
	errFuture      = closing{websocket.ClosePolicyViolation, firehose.FutureCursor}
	errNewSequence = closing{websocket.CloseServiceRestart, "the upstream's sequence changed"}
	errUnreadable  = closing{websocket.CloseInternalServerErr, "the event log cannot be read"}
)

func (s *Server) headSeq() int64 { return s.log.Head().Seq }

// seqCursor reads a cursor that counts events. Without one it returns live.
func seqCursor(req *Request) (int64, error) {
	value := req.Query.Get("cursor")
	if value == "" {
		return live, nil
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
		p := pump{consumer: c, reader: reader, wants: f.passes}
		p.announce = func() error {
			return c.queue(websocket.BinaryMessage, firehose.EncodeInfo(firehose.OutdatedCursor, missingEvents))
		}
		p.deliver = func(e *eventlog.Entry) error { return c.queue(websocket.BinaryMessage, e.Frame) }
		if p.outdated = cursor > 0 && cursor < s.log.Oldest(); p.outdated {
			reader.Rewind()
		}
		err := p.run(ctx)
		if errors.Is(err, errTooSlow) {
			return c.refuse(errTooSlow, fellOut)
		}
		return err
	})
}

// refuse queues the error frame that goes with a closing.
func (c *consumer) refuse(end closing, message string) error {
	_ = c.queue(websocket.BinaryMessage, firehose.EncodeError(end.reason, message)) // the connection ends either way
	return end
}
