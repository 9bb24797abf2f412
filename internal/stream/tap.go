package stream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/gorilla/websocket"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/stream/channel"
)

const (
	maxAckMessage = 64 << 10
	// ackGrace is how long a shutdown waits for acks, as a multiple of Timing.Tick.
	ackGrace = 5
)

// Tap serves Tap's /channel. Without acks, an event is finished once it is written.
func (s *Server) Tap(req *Request, name string, acks bool) error {
	ch := s.Channels.Get(name)
	// Progress is the channel's, so a socket has neither cursor nor lag.
	c := s.newConsumer(req, "tap", func() int64 { return 0 })
	c.info.Channel, c.abrupt, c.binaryIsText = name, true, true
	c.grace = ackGrace * s.deps.Timing.Tick
	c.onText = func(_ context.Context, message io.Reader) error {
		var in struct {
			Type string `json:"type"`
			ID   uint64 `json:"id"`
		}
		if err := json.NewDecoder(io.LimitReader(message, maxAckMessage)).Decode(&in); err != nil {
			return fmt.Errorf("reading an ack: %w", err)
		}
		if acks && in.Type == "ack" && in.ID <= math.MaxInt64 {
			ch.Ack(int64(in.ID))
		}
		return nil
	}
	return s.serve(req, c, func(ctx context.Context) error {
		taker := ch.Join()
		defer taker.Leave()
		defer func() {
			if s.ctx.Err() != nil {
				awaitAcks(taker, c.grace)
			}
		}()
		for {
			// The client would not come back after a refusal, so it waits out a migration or a failing disk.
			messages, more, err := taker.Take(ctx)
			if errors.Is(err, channel.ErrRetired) {
				awaitAcks(taker, c.grace)
				return err
			} else if err != nil {
				s.complaints.Do(func() {
					s.deps.Log.Warn("a channel cannot be read; retrying", zap.String("channel", name), zap.Error(err))
				})
			}
			if len(messages) == 0 {
				err = c.idle(ctx, more)
			} else if err = c.sendAll(messages); err == nil {
				for i := 0; !acks && i < len(messages); i++ {
					ch.Ack(messages[i].ID)
				}
				err = c.busy(ctx)
			}
			if err != nil {
				return err
			}
		}
	})
}

// awaitAcks lets a client finish before it is dropped. Bluesky's hangs for good if its
// socket ends while it handles an event, since it redials only after the ack.
func awaitAcks(taker *channel.Taker, grace time.Duration) {
	for deadline := time.Now().Add(grace); taker.Busy() && time.Now().Before(deadline); {
		time.Sleep(grace / 200)
	}
}

func (c *consumer) sendAll(messages []channel.Message) error {
	for _, m := range messages {
		if err := c.queue(websocket.TextMessage, m.Text); err != nil {
			return err
		}
	}
	return c.flush()
}
