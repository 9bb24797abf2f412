package stream

import (
	"context"

	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
)

// Changes serves an index's /stream, which starts after the cursor.
func (s *Server) Changes(req *Request, ix *index.Index) error {
	after, err := seqCursor(req)
	if err != nil {
		return err
	}
	if err := ix.Ready(); err != nil {
		return err
	}
	if after < 0 {
		after = ix.HeadID()
	} else if err := ix.CheckCursor(after); err != nil {
		return err
	}
	c := s.newConsumer(req, "index", ix.HeadID)
	c.position.Store(after)
	return s.serve(req, c, func(ctx context.Context) error {
		for {
			more := ix.Changed()
			events, last, err := ix.Events(after, batchBytes)
			if err != nil {
				return err
			}
			for _, event := range events {
				if err := c.queue(websocket.TextMessage, event); err != nil {
					return err
				}
			}
			if last == after {
				err = c.idle(ctx, more)
			} else {
				err = c.busy(ctx)
			}
			if err != nil {
				return err
			}
			after = last
			c.position.Store(after)
		}
	})
}
