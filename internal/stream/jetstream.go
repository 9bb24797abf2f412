package stream

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
)

const (
	maxOptionsMessage   = 10_000_000
	smallOptionsMessage = 32 << 10
)

var jetstreamKinds = []firehose.Kind{firehose.Commit, firehose.Identity, firehose.Account}

func jetstreamKind(name string) (firehose.Kind, bool) {
	for _, kind := range jetstreamKinds {
		if kind.String() == name {
			return kind, true
		}
	}
	return firehose.Unknown, false
}

// jetstream is one consumer of /subscribe.
type jetstream struct {
	*consumer
	kinds    []firehose.Kind
	compress bool
	// from is the first time_us to send, or 0 for all that is read.
	from    int64
	live    bool
	options atomic.Pointer[jetstreamOptions]
	// hello is closed once events may flow.
	hello   chan struct{}
	greeted bool
}

// jetstreamOptions is what an options_update can change.
type jetstreamOptions struct {
	filter
	maxSize int
}

// Jetstream serves Jetstream v1.
func (s *Server) Jetstream(req *Request) error {
	j := &jetstream{consumer: s.newConsumer(req, "jetstream", s.headSeq), hello: make(chan struct{})}
	if err := j.parse(req); err != nil {
		httpio.Send(req.W, http.StatusBadRequest, "text/plain; charset=utf-8", []byte(err.Error()+"\n"))
		return nil
	}
	j.onText = j.update
	start := s.headSeq() + 1
	if !j.live {
		start = s.log.SeqBefore(j.from)
	}
	j.position.Store(max(start-1, 0))
	reader := s.log.Read(start, batchBytes)
	defer reader.Close()
	return s.serve(req, j.consumer, func(ctx context.Context) error {
		if err := j.idle(ctx, j.hello); err != nil {
			return err
		}
		// Version 1 has no message with which to announce a hole.
		p := pump{consumer: j.consumer, reader: reader, wants: j.wants, deliver: j.deliver, announce: func() error { return nil }}
		return p.run(ctx)
	})
}

func (j *jetstream) parse(req *Request) error {
	f, err := parseFilter(req.Query)
	if err != nil {
		return err
	}
	maxSize, _ := strconv.Atoi(req.Query.Get("maxMessageSizeBytes")) // junk means no limit
	j.options.Store(&jetstreamOptions{f, maxSize})

	for _, list := range req.Query["kinds"] {
		for name := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' || r == '|' }) {
			kind, ok := jetstreamKind(name)
			if !ok {
				return api.Invalid("kinds: %.40q is not commit, identity or account", name)
			}
			if !slices.Contains(j.kinds, kind) {
				j.kinds = append(j.kinds, kind)
			}
		}
	}
	if j.kinds == nil {
		j.kinds = jetstreamKinds
	}

	j.live = true
	if value := req.Query.Get("cursor"); value != "" {
		cursor, err := strconv.ParseInt(value, 10, 64)
		if err != nil {
			return api.Invalid("cursor must be an integer of Unix microseconds")
		}
		if cursor <= max(time.Now().UnixMicro(), j.server.log.Head().TimeUS+1) {
			j.from, j.live = cursor, false
		}
	}

	compress, err := httpio.Bool(req.Query, "compress")
	if err != nil {
		return err
	}
	j.compress = compress != nil && *compress || strings.Contains(req.R.Header.Get("Socket-Encoding"), "zstd")
	requireHello, err := httpio.Bool(req.Query, "requireHello")
	if requireHello == nil || !*requireHello {
		j.greet()
	}
	return err
}

func (j *jetstream) greet() {
	if !j.greeted {
		j.greeted = true
		close(j.hello)
	}
}

func (j *jetstream) wants(e *eventlog.Entry) bool {
	return e.Mark().TimeUS >= j.from && slices.Contains(j.kinds, e.Kind) && j.options.Load().passes(e)
}

func (j *jetstream) deliver(e *eventlog.Entry) error {
	options := j.options.Load()
	if !options.passes(e) {
		return nil // an update came in between
	}
	opcode, parts := websocket.TextMessage, j.server.asJSON(e, version1)
	if j.compress {
		opcode, parts = websocket.BinaryMessage, j.server.asZstd(e, version1)
	}
	defer runtime.KeepAlive(parts) // so that other consumers share a large one
	for i, part := range parts.List {
		if !options.allows(e, i, part, j.from) || options.maxSize > 0 && len(part.Data) > options.maxSize {
			continue
		}
		if err := j.queue(opcode, part.Data); err != nil {
			return err
		}
	}
	return nil
}

// update applies an options_update.
func (j *jetstream) update(ctx context.Context, message io.Reader) error {
	if err := j.server.updates.Wait(ctx, j.info.Address); err != nil {
		return err
	}
	var text bytes.Buffer
	_, err := io.CopyN(&text, message, smallOptionsMessage)
	if err == nil {
		if err := j.server.largeUpdates.Wait(ctx, j.info.Address); err != nil {
			return err
		}
		if err := j.server.largeMessages.Take(ctx); err != nil {
			return err
		}
		defer j.server.largeMessages.Free()
		trickling := time.AfterFunc(j.server.deps.Timing.Request, func() { _ = j.conn.Close() })
		defer trickling.Stop()
		_, err = io.CopyN(&text, message, maxOptionsMessage+1-smallOptionsMessage)
	}
	if !errors.Is(err, io.EOF) {
		return err // nil for a message that is too long, which is ignored
	}

	var envelope struct {
		Type    string          `json:"type"`
		Payload json.RawMessage `json:"payload"`
	}
	var payload struct {
		Collections []string `json:"wantedCollections"`
		DIDs        []string `json:"wantedDids"`
		MaxSize     int      `json:"maxMessageSizeBytes"`
	}
	options := *j.options.Load()
	if err = json.Unmarshal(text.Bytes(), &envelope); err == nil {
		if envelope.Type != "options_update" {
			return nil
		}
		err = json.Unmarshal(envelope.Payload, &payload)
	}
	if err == nil {
		err = options.want(payload.Collections, payload.DIDs)
	}
	if err != nil {
		return closing{websocket.CloseNormalClosure, "bad options_update: " + err.Error()}
	}
	options.maxSize = payload.MaxSize
	j.options.Store(&options)
	j.greet()
	return nil
}
