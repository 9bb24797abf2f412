package link

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	// The settings of a stream that is created here.
	duplicateWindow = 5 * time.Minute
	streamMaxAge    = 24 * time.Hour

	// maxInFlight is the most that NATS takes in one batch, unless told otherwise.
	maxInFlight  = 1000
	publishBatch = 2 << 20
	// headerRoom is what a message needs beyond its frame.
	headerRoom = 256

	// positions maps a stream's name to the last seq of the log that it holds.
	positions store.Table[int64] = "publish_positions"
)

type publisher struct {
	link
	position atomic.Int64

	subject    string
	window     time.Duration
	maxMessage int64
	// limitProblem is set if the server would refuse the largest frames.
	limitProblem error

	// atomic is set if the stream takes batches. None is tried before noBatchUntil.
	atomic       bool
	refusals     int
	noBatchUntil time.Time
	// patience times the wait for each answer.
	patience *time.Timer
}

// Publish sends the log to the stream, in order for each account, until ctx ends.
func Publish(ctx context.Context, node *cluster.Node, s Settings) {
	p := &publisher{link: link{Node: node, Settings: s}, patience: time.NewTimer(requestTimeout)}
	saved, err := positions.Load(node.DB, s.Stream)
	if err != nil {
		p.setProblem(err)
		return
	}
	p.position.Store(saved)
	save := func(context.Context) {
		at := p.position.Load()
		node.Report(func(s *api.ClusterStats) { s.Lag = max(node.Events.Head().Seq-at, 0) })
		if at != saved && positions.Save(node.DB, s.Stream, at) == nil { // health reports a failure
			saved = at
		}
	}
	saver := task.NewGroup(ctx, node.Log)
	saver.Every(node.Timing.Tick, save)
	defer save(ctx)
	defer saver.Stop()
	p.keep(ctx, p.session)
}

func (p *publisher) session(ctx context.Context) error {
	if err := p.openStream(ctx); err != nil {
		return err
	}
	from := p.position.Load()
	if from > 0 {
		from++
	}
	reader := p.Events.Read(from, publishBatch)
	defer reader.Close()
	if p.position.Load() >= p.Events.Head().Seq {
		p.setProblem(p.limitProblem)
	}
	for {
		entries, err := reader.Next(ctx)
		if errors.Is(err, eventlog.ErrGap) {
			p.recordGap("events left the local log before they were published; raise retention and max_log_size")
			p.position.Store(max(p.position.Load(), p.Events.Oldest()-1))
			continue
		}
		if err != nil {
			return err
		}
		for batch := range slices.Chunk(entries, maxInFlight) {
			untold := slices.DeleteFunc(slices.Clone(batch), p.IsTold)
			if err := p.publish(ctx, untold); err != nil {
				return err
			}
			if err := p.NoteTold(ctx, untold); err != nil && ctx.Err() == nil {
				p.Log.Warn("a twin that returns late may announce a takedown again", zap.Error(err))
			}
			p.position.Store(batch[len(batch)-1].Seq)
		}
		p.setProblem(p.limitProblem)
	}
}

func (p *publisher) openStream(ctx context.Context) error {
	stream, err := p.js.Stream(ctx, p.Stream)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		stream, err = p.createStream(ctx)
	}
	if err != nil {
		return fmt.Errorf("opening stream %s: %w", p.Stream, err)
	}
	config := stream.CachedInfo().Config
	if len(config.Subjects) == 0 {
		return fmt.Errorf("stream %s has no subject to publish to", p.Stream)
	}
	p.subject, p.window = strings.NewReplacer("*", "events", ">", "events").Replace(config.Subjects[0]), config.Duplicates
	p.atomic = p.allowBatches(ctx, config)

	setting := "the NATS server's max_payload"
	if p.maxMessage = p.conn.MaxPayload(); config.MaxMsgSize > 0 && int64(config.MaxMsgSize) < p.maxMessage {
		setting, p.maxMessage = "the stream's max_msg_size", int64(config.MaxMsgSize)
	}
	if p.limitProblem = nil; p.maxMessage < firehose.MaxFrame+headerRoom {
		p.limitProblem = fmt.Errorf("%s is %d bytes, but a frame may have %d: set it to 6MB, or publishing will stop at the first that is too large", setting, p.maxMessage, firehose.MaxFrame)
		if p.Stats().Error == "" {
			p.setProblem(p.limitProblem)
		}
	}
	return nil
}

// createStream allows atomic batches, unless the server is too old to know them.
func (p *publisher) createStream(ctx context.Context) (jetstream.Stream, error) {
	config := jetstream.StreamConfig{
		Name: p.Stream, Subjects: []string{"hydrant." + p.Stream}, Replicas: p.Replicas,
		Storage: jetstream.FileStorage, Duplicates: duplicateWindow, MaxAge: streamMaxAge, AllowAtomicPublish: true,
	}
	stream, err := p.js.CreateStream(ctx, config)
	if refusal(err) != codeInvalidJSON {
		return stream, err
	}
	config.AllowAtomicPublish = false
	return p.js.CreateStream(ctx, config)
}

// allowBatches reports whether the stream takes atomic batches. One that was
// made without them is edited only in a cluster that has the control option.
func (p *publisher) allowBatches(ctx context.Context, config jetstream.StreamConfig) bool {
	if !config.AllowAtomicPublish && p.Control != "" {
		config.AllowAtomicPublish = true
		edited, err := p.js.UpdateStream(ctx, config)
		config.AllowAtomicPublish = err == nil && edited.CachedInfo().Config.AllowAtomicPublish
	}
	if !config.AllowAtomicPublish {
		p.Log.Info("the stream does not have allow_atomic (NATS 2.12.1), so each event of an account waits for the one before", zap.String("stream", p.Stream))
	}
	return config.AllowAtomicPublish
}

// messageID is the same on every node that has the event.
func messageID(e *eventlog.Entry) (string, error) {
	var f firehose.Frame
	if err := f.Parse(e.Frame); err != nil {
		return "", err
	}
	f.Handle = "" // two nodes may have corrected it differently
	digest := f.Digest()
	return base64.RawURLEncoding.EncodeToString(digest[:18]), nil
}
