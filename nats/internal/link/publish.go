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

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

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

	maxInFlight  = 1024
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
}

// Publish sends the log to the stream, in order for each account, until ctx ends.
func Publish(ctx context.Context, node *cluster.Node, s Settings) {
	p := &publisher{link: link{Node: node, Settings: s}}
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
			if err := p.publish(ctx, batch); err != nil {
				return err
			}
			p.position.Store(batch[len(batch)-1].Seq)
		}
		p.setProblem(p.limitProblem)
	}
}

func (p *publisher) openStream(ctx context.Context) error {
	stream, err := p.js.Stream(ctx, p.Stream)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		stream, err = p.js.CreateStream(ctx, jetstream.StreamConfig{
			Name: p.Stream, Subjects: []string{"hydrant." + p.Stream}, Replicas: p.Replicas,
			Storage: jetstream.FileStorage, Duplicates: duplicateWindow, MaxAge: streamMaxAge,
		})
	}
	if err != nil {
		return fmt.Errorf("opening stream %s: %w", p.Stream, err)
	}
	config := stream.CachedInfo().Config
	if len(config.Subjects) == 0 {
		return fmt.Errorf("stream %s has no subject to publish to", p.Stream)
	}
	p.subject, p.window = strings.NewReplacer("*", "events", ">", "events").Replace(config.Subjects[0]), config.Duplicates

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

// publish sends a batch in rounds that hold one event of each account. A
// message that is lost and sent again therefore never follows a later one of
// its account, also where a second node publishes the same accounts.
func (p *publisher) publish(ctx context.Context, batch []*eventlog.Entry) error {
	for len(batch) > 0 {
		var round, later []*eventlog.Entry
		busy := make(map[syntax.DID]bool, len(batch))
		for _, e := range batch {
			switch {
			case e.Kind != firehose.Account && p.Accounts.IsTakenDown(e.DID):
			case busy[e.DID]:
				later = append(later, e)
			default:
				busy[e.DID], round = true, append(round, e)
			}
		}
		for attempt := 1; len(round) > 0; attempt++ {
			var err error
			if round, err = p.sendRound(ctx, round); err != nil {
				return err
			}
			// The rest are being stored for another node at this moment.
			if len(round) > 0 && (attempt > 100 || !task.Sleep(ctx, task.Backoff(attempt, time.Millisecond, 50*time.Millisecond))) {
				return errors.New("the stream does not settle a duplicate")
			}
		}
		batch = later
	}
	return nil
}

// codeDuplicateInProcess is JetStream's answer to a copy of a message that its replicas have yet to confirm.
const codeDuplicateInProcess jetstream.ErrorCode = 10158

// sendRound returns the entries that must be sent again.
func (p *publisher) sendRound(ctx context.Context, round []*eventlog.Entry) (again []*eventlog.Entry, err error) {
	acks := make([]jetstream.PubAckFuture, len(round))
	for i, e := range round {
		if size := int64(len(e.Frame) + headerRoom); size > p.maxMessage {
			return nil, fmt.Errorf("publishing has stopped at seq %d, which needs %d bytes: %w", e.Seq, size, p.limitProblem)
		}
		id, err := messageID(e)
		if err == nil {
			message := &nats.Msg{Subject: p.subject, Data: e.Frame, Header: nats.Header{jetstream.MsgIDHeader: {id}}}
			acks[i], err = p.js.PublishMsgAsync(message, jetstream.WithRetryAttempts(0))
		}
		if err != nil {
			return nil, fmt.Errorf("publishing: %w", err)
		}
	}
	var published, duplicates, late int64
	defer p.Report(func(s *api.ClusterStats) {
		s.Published, s.Duplicates, s.Late = s.Published+published, s.Duplicates+duplicates, s.Late+late
	})
	timeout := time.NewTimer(requestTimeout)
	defer timeout.Stop()
	for i, future := range acks {
		select {
		case ack := <-future.Ok():
			if published++; ack.Duplicate {
				duplicates++
			} else if time.Since(time.UnixMicro(round[i].TimeUS)) > p.window {
				late++
			}
		case err := <-future.Err():
			if refusal, ok := errors.AsType[*jetstream.APIError](err); !ok || refusal.ErrorCode != codeDuplicateInProcess {
				return nil, fmt.Errorf("publishing: %w", err)
			}
			again = append(again, round[i])
		case <-timeout.C:
			return nil, errors.New("publishing: the stream does not acknowledge")
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if i%64 == 63 {
			timeout.Reset(requestTimeout)
		}
	}
	return again, nil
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
