package link

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	// maxAnswering questions are worked on at once, and maxQueued wait. NATS drops any more.
	maxAnswering = 64
	maxQueued    = 8192
)

// bus carries the nodes' announcements and questions over core NATS.
type bus struct {
	conn *nats.Conn
	// subject takes the announcements, and below it each node has one for questions.
	subject string
}

func (b bus) Announce(message []byte) { _ = b.conn.Publish(b.subject, message) } // another follows

func (b bus) Connected() bool { return b.conn.IsConnected() }

func (b bus) Ask(ctx context.Context, id string, question []byte) ([]byte, error) {
	answer, err := b.conn.RequestWithContext(ctx, b.subject+"."+id, question)
	if err != nil {
		return nil, err
	}
	return answer.Data, nil
}

// Join keeps a node among its peers until ctx ends. It has a connection of its
// own, so that a question waits neither behind frames nor for the stream's leader.
func Join(ctx context.Context, node *cluster.Node, s Settings) {
	for last := ""; ctx.Err() == nil; task.Sleep(ctx, task.Backoff(1, node.Timing.Retry, node.Timing.Retry)) {
		if err := join(ctx, node, s); ctx.Err() == nil && err.Error() != last {
			last = err.Error()
			node.Log.Error("the other nodes are out of reach", zap.String("control", s.Control), zap.Error(err))
		}
	}
}

// join leaves reconnecting to the library, which is quicker, and returns why that has ended.
func join(ctx context.Context, node *cluster.Node, s Settings) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	conn, err := s.dial(
		nats.MaxReconnects(-1), nats.ReconnectWait(node.Timing.Retry), nats.ReconnectBufSize(-1), nats.PingInterval(2*time.Second),
		nats.ReconnectHandler(func(*nats.Conn) { node.Peers.Greet() }),
		nats.ClosedHandler(func(c *nats.Conn) { cancel(errors.Join(nats.ErrConnectionClosed, c.LastError())) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			if !errors.Is(err, nats.ErrSlowConsumer) { // the nodes that asked give up by themselves
				cancel(err)
			}
		}),
	)
	if err != nil {
		return err
	}
	defer conn.Close()
	b, workers, busy := bus{conn, "hydrant-nodes." + s.Control}, task.NewGroup(ctx, node.Log), make(task.Slots, maxAnswering)
	defer workers.Stop()
	questions, err := conn.Subscribe(b.subject+"."+node.Peers.ID, func(question *nats.Msg) {
		if busy.Take(ctx) == nil {
			workers.Go(func(ctx context.Context) {
				defer busy.Free()
				_ = question.Respond(node.Peers.Answer(ctx, question.Data)) // the other node gives up by itself
			})
		}
	})
	if err == nil {
		err = questions.SetPendingLimits(maxQueued, nats.DefaultSubPendingBytesLimit)
	}
	if err == nil {
		_, err = conn.Subscribe(b.subject, func(m *nats.Msg) { node.Peers.Hear(m.Data) })
	}
	if err != nil {
		return fmt.Errorf("subscribing to %s: %w", b.subject, err)
	}
	node.Peers.Run(ctx, b)
	return context.Cause(ctx)
}
