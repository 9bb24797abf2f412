package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	mirrorBuffer = 32 << 20
	// stuckChecks without progress, while the stream is ahead, end a session.
	stuckChecks = 5
)

type mirror struct{ link }

// Mirror fills the log from the stream until ctx ends. Each event takes its seq
// and its time from the stream, so every edge serves the same.
func Mirror(ctx context.Context, node *cluster.Node, s Settings) {
	m := &mirror{link{Node: node, Settings: s}}
	m.keep(ctx, m.session)
}

func (m *mirror) session(ctx context.Context) error {
	if m.Paused() {
		return nil
	}
	stream, err := m.js.Stream(ctx, m.Stream)
	if err != nil {
		return fmt.Errorf("opening stream %s: %w", m.Stream, err)
	}
	if err := m.checkSequence(ctx, stream); err != nil {
		return err
	}
	consumer, err := stream.OrderedConsumer(ctx, jetstream.OrderedConsumerConfig{
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: uint64(m.Events.Assigned().Seq) + 1,
		InactiveThreshold: 30 * time.Second, MaxResetAttempts: 1,
	})
	if err != nil {
		return fmt.Errorf("reading stream %s: %w", m.Stream, err)
	}
	messages, err := consumer.Messages(jetstream.PullMaxBytes(mirrorBuffer))
	if err != nil {
		return fmt.Errorf("reading stream %s: %w", m.Stream, err)
	}
	m.setProblem(nil)

	ctx, cancel := context.WithCancelCause(ctx)
	watcher := task.NewGroup(ctx, m.Log)
	defer watcher.Stop()
	defer cancel(nil)
	watcher.Go(func(ctx context.Context) { cancel(m.watch(ctx, stream)) })
	defer messages.Stop()
	for {
		message, err := messages.Next(jetstream.NextContext(ctx))
		if err == nil {
			err = m.copyMessage(ctx, message)
		}
		if m.Paused() {
			return nil
		}
		if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
	}
}

// checkSequence starts a new window if the stream is not the one that the log copied.
func (m *mirror) checkSequence(ctx context.Context, stream jetstream.Stream) error {
	log := m.Events
	head := log.Assigned().Seq
	if err := log.WaitDurable(ctx, head); err != nil || head == 0 {
		return err
	}
	if uint64(head) <= stream.CachedInfo().State.LastSeq {
		stored, err := stream.GetMsg(ctx, uint64(head))
		if errors.Is(err, jetstream.ErrMsgNotFound) {
			return nil // it has expired, so there is nothing to compare
		}
		if err != nil {
			return fmt.Errorf("reading stream %s: %w", m.Stream, err)
		}
		var ours, theirs firehose.Frame
		if ours.Parse(log.Frame(head)) != nil || theirs.Parse(stored.Data) == nil && ours.Digest() == theirs.Digest() {
			return nil //nolint:nilerr // ours does not parse only if it has been pruned
		}
	}
	m.Log.Warn("the stream has a new sequence; starting a new window", zap.String("stream", m.Stream))
	m.Notify(api.Notice{Name: api.NoticeSequenceChanged, Detail: "stream " + m.Stream + " has a new sequence"})
	return log.Reset(0)
}

// watch reports the lag, and returns when the session should start over.
func (m *mirror) watch(ctx context.Context, stream jetstream.Stream) error {
	created := stream.CachedInfo().Created
	for previous, stuck := int64(0), 0; task.Sleep(ctx, max(m.Timing.Tick, time.Second/2)); {
		head := m.Events.Assigned().Seq
		current, err := m.js.Stream(ctx, m.Stream)
		if err != nil {
			return fmt.Errorf("checking stream %s: %w", m.Stream, err)
		}
		info := current.CachedInfo()
		lag := int64(info.State.LastSeq) - head
		if info.State.Msgs == 0 {
			lag = min(lag, 0)
		}
		m.Report(func(s *api.ClusterStats) { s.Lag = max(lag, 0) })
		if stuck++; lag == 0 || head != previous {
			previous, stuck = head, 0
		}
		switch {
		case lag < 0 || !info.Created.Equal(created):
			return errors.New("the stream may have been replaced")
		case stuck >= stuckChecks:
			return errors.New("the stream is ahead, but delivers nothing")
		}
	}
	return nil
}

func (m *mirror) copyMessage(ctx context.Context, message jetstream.Msg) error {
	log := m.Events
	meta, err := message.Metadata()
	if err = cmp.Or(err, log.WaitRoom(ctx)); err != nil {
		return err
	}
	seq, head := int64(meta.Sequence.Stream), log.Assigned().Seq
	if seq <= head {
		return nil
	}
	var f firehose.Frame
	if f.Parse(message.Data()) != nil || f.Validate() != nil || f.DecodeOps() != nil {
		return nil //nolint:nilerr // the next event shows the gap
	}
	if head > 0 && seq > head+1 {
		m.recordGap(fmt.Sprintf("the stream holds no events from seq %d to %d", head+1, seq-1))
		log.NoteHole()
	}
	log.Append(eventlog.Draft{Frame: &f, Seq: seq, Time: meta.Timestamp})
	m.Accepted()
	return nil
}
