package stream

import (
	"strconv"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
)

// maxCommitJSON bounds one commit's events, whose ops may all name one large record.
const maxCommitJSON = 8 << 20

func (s *Server) asZstd(e *eventlog.Entry, d *dialect) *eventlog.Parts {
	return e.Zstd[d.index].Get(e, func() (parts []eventlog.Part) {
		for _, part := range s.asJSON(e, d).List {
			if part.Data != nil {
				part.Data = d.encoder().EncodeAll(part.Data, nil)
			}
			parts = append(parts, part)
		}
		return parts
	})
}

// asJSON returns an entry's Jetstream events.
func (s *Server) asJSON(e *eventlog.Entry, d *dialect) *eventlog.Parts {
	return e.JSON[d.index].Get(e, func() []eventlog.Part {
		var f firehose.Frame
		if f.Parse(e.Frame) != nil || f.DecodeOps() != nil {
			s.skipped.Add(1)
			return nil
		}
		if f.Kind == firehose.Commit {
			return s.renderOps(e, &f, d)
		}
		b, end := d.open(make([]byte, 0, 384), e, e.TimeUS)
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
		return []eventlog.Part{{Data: append(appendField(b, "time", eventTime(e, &f)), end...)}}
	})
}

func (s *Server) renderOps(e *eventlog.Entry, f *firehose.Frame, d *dialect) []eventlog.Part {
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
		b, end := d.open(make([]byte, 0, 416+len(record)*3/2), e, e.TimeUS+int64(i))
		b = dagcbor.AppendJSONString(append(b, `"rev":`...), string(f.Rev))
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
		parts[i] = eventlog.Part{Collection: collection, Data: append(b, end...)}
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

func appendField(b []byte, name, value string) []byte {
	b = append(append(append(b, `,"`...), name...), `":`...)
	return dagcbor.AppendJSONString(b, value)
}
