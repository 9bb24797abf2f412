package stream

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// closeGrace is how long a consumer gets to take its last frames.
const closeGrace = time.Second

// Request is a request for one of the streams. A stream returns an error only
// if it has not answered.
type Request struct {
	W     http.ResponseWriter
	R     *http.Request
	Query url.Values
	// Client is the address that the limits apply to.
	Client string
}

// consumer is one subscriber.
type consumer struct {
	socket
	info api.Consumer
	// position is the last seq or id that was sent or filtered out.
	position atomic.Int64
	head     func() int64
	// onText, if set, reads a text message from the client.
	onText func(context.Context, io.Reader) error
	// refusesData is set for a stream that ends if the client sends a message.
	refusesData bool
	// binaryIsText is set if onText reads binary messages too.
	binaryIsText bool
	// abrupt is set for a client that takes any close frame as final, and so gets one only in reply to its own.
	abrupt bool
	// grace is how long it gets once its stream has ended.
	grace time.Duration
}

// closing is an end that the client is told of.
type closing struct {
	code   int
	reason string
}

func (c closing) Error() string { return c.reason }

func (s *Server) newConsumer(req *Request, stream string, head func() int64) *consumer {
	agent := req.R.UserAgent()
	return &consumer{socket: socket{server: s}, head: head, grace: closeGrace, info: api.Consumer{
		Stream: stream, Address: req.Client, UserAgent: agent[:min(len(agent), 200)], ConnectedAt: time.Now().Unix(),
	}}
}

// hijacker reaches the connection through Caddy's wrappers, which gorilla's
// direct type assertion does not.
type hijacker struct{ http.ResponseWriter }

func (h hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(h.ResponseWriter).Hijack()
}

var upgrader = websocket.Upgrader{
	ReadBufferSize: 1024, WriteBufferSize: 256,
	CheckOrigin: func(*http.Request) bool { return true }, // the streams are public
}

// serve upgrades the request and runs send until either side ends.
func (s *Server) serve(req *Request, c *consumer, send func(context.Context) error) error {
	if req.R.Method != http.MethodGet && req.R.Method != http.MethodConnect {
		return httpio.WrongMethod(req.W, http.MethodGet)
	}
	if !websocket.IsWebSocketUpgrade(req.R) {
		req.W.Header().Set("Upgrade", "websocket")
		return api.Errorf(http.StatusUpgradeRequired, "UpgradeRequired", "this is a WebSocket stream, served over HTTP/1.1")
	}
	if err := s.enter(c); err != nil {
		return err
	}
	defer s.leave(c)
	ws, err := upgrader.Upgrade(hijacker{req.W}, req.R, req.W.Header())
	if err != nil {
		return nil // Upgrade has answered
	}
	c.conn, req.Query = ws.NetConn(), nil // a long filter's text is not kept
	c.raw, c.secure = socketOf(c.conn), req.R.TLS != nil
	hangUp := func() { _ = ws.Close() }

	ctx, end := context.WithCancelCause(s.ctx)
	context.AfterFunc(ctx, func() { time.AfterFunc(c.grace, hangUp) }) // frees a stalled write
	listened := make(chan struct{})
	go func() {
		defer close(listened)
		end(task.Recover(s.deps.Log, func() error { return c.listen(ctx, ws) }))
		for {
			if _, _, err := ws.NextReader(); err != nil {
				return
			}
		}
	}()
	var watcher sync.WaitGroup
	defer watcher.Wait()
	watcher.Go(func() { c.watchProgress(ctx) })
	c.pings = time.NewTicker(s.deps.Timing.Ping)
	defer c.pings.Stop()
	end(task.Recover(s.deps.Log, func() error { return send(ctx) }))

	last, ok := errors.AsType[closing](context.Cause(ctx))
	if !ok {
		last.code = websocket.CloseInternalServerErr
		if s.ctx.Err() != nil {
			last = closing{websocket.CloseGoingAway, "the server is shutting down"}
		}
	}
	if c.abrupt && last.code != websocket.CloseNormalClosure || c.sendClose(last) != nil {
		hangUp()
	}
	// Closing with input unread would reset the connection, and lose the last frames.
	<-listened
	hangUp()
	return nil
}

// listen answers pings, and notices when the client leaves.
func (c *consumer) listen(ctx context.Context, ws *websocket.Conn) error {
	ws.SetPingHandler(func(data string) error { return c.control(websocket.PongMessage, []byte(data)) })
	ws.SetCloseHandler(func(int, string) error { return nil }) // serve replies
	for {
		kind, message, err := ws.NextReader()
		if err != nil {
			return closing{code: websocket.CloseNormalClosure}
		}
		if c.refusesData {
			return closing{websocket.ClosePolicyViolation, "this stream takes no messages"}
		}
		if (kind == websocket.TextMessage || c.binaryIsText) && c.onText != nil {
			if err := c.onText(ctx, message); err != nil {
				return err
			}
		}
	}
}

// idle sends what is queued and waits for more, keeping the connection alive.
func (c *consumer) idle(ctx context.Context, more <-chan struct{}) error {
	for err := c.flush(); ; {
		if err != nil {
			return err
		}
		select {
		case <-more:
			return nil
		case <-c.pings.C:
			err = c.control(websocket.PingMessage, nil)
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
}

// busy is called between batches. A long replay through a narrow filter never
// idles, and must not fall silent.
func (c *consumer) busy(ctx context.Context) error {
	select {
	case <-c.pings.C:
		return errors.Join(c.flush(), c.control(websocket.PingMessage, nil))
	default:
		return ctx.Err()
	}
}
