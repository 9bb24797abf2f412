package stream

import (
	"context"
	"errors"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
)

const (
	// seqEpoch turns an op's microsecond, which is its own and is stored, into
	// its seq. That stays below timeCursors until 2055.
	seqEpoch = 1_700_000_000_000_000
	// timeCursors is the lowest cursor that is a time and not a seq.
	timeCursors = 1_000_000_000_000_000

	subprotocol = "xrpc.v1.json"
)

// jetstream2 is one consumer of subscribeEvents.
type jetstream2 struct {
	*consumer
	subscription
	// from is the first microsecond to send.
	from int64
	// unsure is set until the first event, if the log had none to compare the cursor with.
	unsure bool
}

// JetstreamV2 serves network.bsky.jetstream.subscribeEvents.
func (s *Server) JetstreamV2(req *Request) error {
	sub, err := parseSubscription(req)
	if err != nil {
		return err
	}
	j := &jetstream2{consumer: s.newConsumer(req, "jetstream", s.headSeq), subscription: sub}
	j.refusesData = true
	start, outdated, err := j.seek()
	if err != nil {
		return err
	}
	j.position.Store(max(start-1, 0))
	reader := s.log.Read(start, batchBytes)
	defer reader.Close()
	if offers(req.R, subprotocol) {
		req.W.Header().Set("Sec-WebSocket-Protocol", subprotocol)
	}
	return s.serve(req, j.consumer, func(ctx context.Context) error {
		p := pump{consumer: j.consumer, reader: reader, wants: j.wants, deliver: j.deliver, announce: j.announce, outdated: outdated}
		// The connection ends whether or not the error frame gets through.
		switch err := p.run(ctx); {
		case errors.Is(err, errTooSlow):
			return errors.Join(err, j.notify(errorMessage(firehose.ConsumerTooSlow, fellOut)))
		case errors.Is(err, errUnreadable):
			return errors.Join(err, j.notify(errorMessage("InternalError", errUnreadable.reason)))
		default:
			return err
		}
	})
}

func offers(r *http.Request, protocol string) bool {
	for _, list := range r.Header.Values("Sec-WebSocket-Protocol") {
		for name := range strings.SplitSeq(list, ",") {
			if strings.TrimSpace(name) == protocol {
				return true
			}
		}
	}
	return false
}

// seek returns the log's seq to read from, and whether the cursor lies before the window.
func (j *jetstream2) seek() (start int64, outdated bool, err error) {
	log, from, isSeq := j.server.log, j.cursor, j.cursor < timeCursors
	if isSeq {
		from += seqEpoch
	}
	if head := log.Head(); j.cursor == live || from > max(time.Now().UnixMicro(), head.TimeUS+1) {
		return head.Seq + 1, false, nil
	}
	j.from, start = from, log.SeqBefore(from)
	pruned, oldest := log.Window()
	if isSeq && from <= pruned {
		return 0, false, api.Errorf(http.StatusBadRequest, "CursorTooOld", "cursor %d is before the replay window; the oldest seq is %d", j.cursor, oldest-seqEpoch)
	}
	// A log that was never pruned knows nothing of the time before its first event. The lowest seqs ask for whatever it has.
	young := pruned == 0 && j.cursor > 1
	j.unsure = young && oldest == 1 // the time after none
	return start, from <= pruned || young && from < oldest, nil
}

func (j *jetstream2) wants(e *eventlog.Entry) bool {
	return e.Mark().TimeUS >= j.from && slices.Contains(j.kinds, e.Kind) && j.passes(e)
}

func (j *jetstream2) deliver(e *eventlog.Entry) error {
	if j.unsure {
		j.unsure = false
		if _, oldest := j.server.log.Window(); j.from < oldest {
			if err := j.announce(); err != nil {
				return err
			}
		}
	}
	text := j.server.asJSON(e, version2)
	opcode, parts := websocket.TextMessage, text
	if j.compress {
		opcode, parts = websocket.BinaryMessage, j.server.asZstd(e, version2)
	}
	defer runtime.KeepAlive(parts) // so that other consumers share a large one
	for i, part := range text.List {
		if !j.allows(e, i, part, j.from) || j.maxSize > 0 && uint64(len(part.Data)) > j.maxSize {
			continue
		}
		if err := j.queue(opcode, parts.List[i].Data); err != nil {
			return err
		}
	}
	return nil
}

func (j *jetstream2) announce() error {
	return j.notify(infoMessage(firehose.OutdatedCursor, missingEvents))
}

// notify queues a message that is no event.
func (j *jetstream2) notify(message []byte) error {
	if j.compress {
		return j.queue(websocket.BinaryMessage, version2.encoder().EncodeAll(message, nil))
	}
	return j.queue(websocket.TextMessage, message)
}
