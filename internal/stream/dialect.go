package stream

import (
	"strconv"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream/dictionary"
)

// dialect is a version of Jetstream. The versions put the same fields in different envelopes.
type dialect struct {
	// index chooses an entry's renderings.
	index int
	// open writes an event up to those fields, and returns what closes it.
	open    func(b []byte, e *eventlog.Entry, timeUS int64) (_ []byte, end string)
	encoder func() *zstd.Encoder
}

var (
	// Version 1 uses no dictionary. A decoder that holds Bluesky's reads such frames too.
	version1 = &dialect{index: 0, open: openVersion1, encoder: lazyEncoder()}
	version2 = &dialect{index: 1, open: openVersion2, encoder: lazyEncoder(zstd.WithEncoderDict(dictionary.Data))}
)

func lazyEncoder(options ...zstd.EOption) func() *zstd.Encoder {
	return sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, append(options, zstd.WithWindowSize(128<<10), zstd.WithEncoderLevel(zstd.SpeedFastest))...) // the options are valid
		return e
	})
}

func openVersion1(b []byte, e *eventlog.Entry, timeUS int64) (_ []byte, end string) {
	b = dagcbor.AppendJSONString(append(b, `{"did":`...), string(e.DID))
	b = strconv.AppendInt(append(b, `,"time_us":`...), timeUS, 10)
	b = append(appendField(b, "kind", e.Kind.String()), ',')
	return append(dagcbor.AppendJSONString(b, e.Kind.String()), ":{"...), "}}"
}

// messageStart lacks only the name of the payload's kind.
const messageStart = `{"$type":"message","payload":{"$type":"network.bsky.jetstream.subscribeEvents#`

func openVersion2(b []byte, e *eventlog.Entry, timeUS int64) (_ []byte, end string) {
	b = append(append(b, messageStart...), e.Kind.String()...)
	b = strconv.AppendInt(append(b, `","seq":`...), timeUS-seqEpoch, 10)
	b = append(appendField(b, "did", string(e.DID)), `,"time":"`...)
	if b = append(time.UnixMicro(timeUS).UTC().AppendFormat(b, timeLayout), `",`...); e.Kind == firehose.Commit {
		return b, "}}"
	}
	return append(dagcbor.AppendJSONString(b, e.Kind.String()), ":{"...), "}}}"
}

func infoMessage(name, message string) []byte {
	return append(appendField(appendField([]byte(messageStart+`info"`), "name", name), "message", message), "}}"...)
}

func errorMessage(name, message string) []byte {
	return append(appendField(appendField([]byte(`{"$type":"error"`), "error", name), "message", message), '}')
}
