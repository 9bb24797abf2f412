package stream

import (
	"strconv"
	"sync"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/klauspost/compress/zstd"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
)

// maxCommitJSON bounds one commit's events, whose ops may all name one large record.
const maxCommitJSON = 8 << 20

// No dictionary is used. A decoder that holds Jetstream's reads such frames too.
var encoder = sync.OnceValue(func() *zstd.Encoder {
	e, _ := zstd.NewWriter(nil, zstd.WithWindowSize(128<<10), zstd.WithEncoderLevel(zstd.SpeedFastest)) // the options are valid
	return e
})

func (s *Server) asZstd(e *eventlog.Entry) *eventlog.Parts {
	return e.Zstd.Get(e, func() (parts []eventlog.Part) {
		for _, part := range s.asJSON(e).List {
			if part.Data != nil {
				part.Data = encoder().EncodeAll(part.Data, nil)
			}
			parts = append(parts, part)
		}
		return parts
	})
}

// asJSON returns an entry's Jetstream events.
func (s *Server) asJSON(e *eventlog.Entry) *eventlog.Parts {
	return e.JSON.Get(e, func() []eventlog.Part {
		var f firehose.Frame
		if f.Parse(e.Frame) != nil || f.DecodeOps() != nil {
			s.skipped.Add(1)
			return nil
		}
		if f.Kind == firehose.Commit {
			return s.renderOps(e, &f)
		}
		b := startEvent(e, 0, 256)
		if f.Kind == firehose.Account {
			b = append(strconv.AppendBool(append(b, `"active":`...), f.Active), ',')
		}
		b = dagcbor.AppendJSONString(append(b, `"did":`...), string(f.DID))
		if f.Handle != "" {
			b = appendField(b, "handle", f.Handle)
		}
		b = strconv.AppendInt(append(b, `,"seq":`...), f.Seq, 10)
		if f.Status != "" {
			b = appendField(b, "status", f.Status)
		}
		return []eventlog.Part{{Data: append(appendField(b, "time", eventTime(e, &f)), "}}"...)}}
	})
}

func (s *Server) renderOps(e *eventlog.Entry, f *firehose.Frame) []eventlog.Part {
	var blocks car.File
	if blocks.Parse(f.Blocks) != nil {
		blocks = car.File{} // only on a mirror; each record is then missing
	}
	ops, skipped := f.Effects()
	s.skipped.Add(int64(skipped))
	parts, total := make([]eventlog.Part, len(ops)), 0
	for i := range ops {
		op := &ops[i]
		record, _ := blocks.Get(op.CID)
		if total > maxCommitJSON {
			record = nil
		}
		collection, rkey := op.Split()
		b := dagcbor.AppendJSONString(append(startEvent(e, i, 320+len(record)*3/2), `"rev":`...), string(f.Rev))
		b = appendField(appendField(appendField(b, "operation", string(op.Action)), "collection", collection), "rkey", rkey)
		if op.Action != firehose.Delete {
			var err error
			if b, err = dagcbor.AppendJSON(append(b, `,"record":`...), record); err != nil {
				total += len(record)
				s.skipped.Add(1)
				continue
			}
			b = appendField(b, "cid", op.CID.String())
		}
		parts[i] = eventlog.Part{Collection: collection, Data: append(b, "}}"...)}
		total += len(b)
	}
	return parts
}

// timeLayout is a datetime in UTC with six fractional digits.
const timeLayout = "2006-01-02T15:04:05.000000Z"

// eventTime returns the frame's time as a valid datetime, since clients refuse
// any other. If it cannot be mended, the time of logging stands in.
func eventTime(e *eventlog.Entry, f *firehose.Frame) string {
	if t, err := syntax.ParseDatetimeLenient(f.Time); err == nil {
		return string(t)
	}
	return time.UnixMicro(e.TimeUS).UTC().Format(timeLayout)
}

// startEvent writes an event up to the opening of the object named by its kind.
func startEvent(e *eventlog.Entry, op, capacity int) []byte {
	b := dagcbor.AppendJSONString(append(make([]byte, 0, capacity), `{"did":`...), string(e.DID))
	b = strconv.AppendInt(append(b, `,"time_us":`...), e.TimeUS+int64(op), 10)
	b = append(appendField(b, "kind", e.Kind.String()), ',')
	return append(dagcbor.AppendJSONString(b, e.Kind.String()), ":{"...)
}

func appendField(b []byte, name, value string) []byte {
	b = append(append(append(b, `,"`...), name...), `":`...)
	return dagcbor.AppendJSONString(b, value)
}
