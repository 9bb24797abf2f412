package outbound

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

// Live is the cursor that asks for new events only.
const Live = -1

const (
	// maxDiscard is the size beyond which a frame ends the connection instead
	// of being skipped.
	maxDiscard = 256 << 20
	keptBuffer = 32 << 10
	// Some hosts never read their socket, so their silence says little. One that
	// has never answered a ping may be silent this many times as long.
	deafPatience = 8
	maxPonged    = 1 << 17
)

// Firehose is a subscription to subscribeRepos.
type Firehose struct {
	// Header holds the server's response headers.
	Header http.Header

	conn    *websocket.Conn
	silence time.Duration
	frame   bytes.Buffer
	cancel  context.CancelFunc
}

// Subscribe dials a firehose, following redirects with the same cursor. The
// connection closes when ctx ends. readBuffer trades memory for system calls.
func (c *Client) Subscribe(ctx context.Context, e endpoint.Endpoint, cursor int64, readBuffer int) (*Firehose, error) {
	u, err := url.Parse(e.String() + firehose.Path)
	if err != nil {
		return nil, err
	}
	for redirects := 1; ; redirects++ {
		query := u.Query()
		if query.Del("cursor"); cursor != Live {
			query.Set("cursor", strconv.FormatInt(cursor, 10))
		}
		u.RawQuery = query.Encode()
		conn, header, err := c.dial(ctx, u, readBuffer)
		if err == nil {
			return c.watch(ctx, conn, header, endpoint.IDOf(u.Host)), nil
		}
		if StatusOf(err).Code/100 != 3 || header.Get("Location") == "" {
			return nil, err
		}
		next, err := u.Parse(header.Get("Location"))
		if err != nil {
			return nil, fmt.Errorf("following a redirect: %w", err)
		}
		next.Scheme = strings.Replace(next.Scheme, "http", "ws", 1)
		if next.Path == "" || next.Path == "/" {
			next.Path = firehose.Path
		}
		if err := checkRedirect(u, next, redirects); err != nil {
			return nil, err
		}
		u = next
	}
}

func (c *Client) dial(ctx context.Context, u *url.URL, readBuffer int) (*websocket.Conn, http.Header, error) {
	r, err := c.routeTo(u)
	if err != nil {
		return nil, nil, err
	}
	shake := &handshake{dialer: r.dialer, beat: &c.beat, lifetime: ctx}
	defer shake.done()
	dialer := websocket.Dialer{
		NetDialContext: shake.dial, HandshakeTimeout: c.timing.Request,
		ReadBufferSize: readBuffer, WriteBufferSize: 256,
	}
	conn, resp, err := dialer.DialContext(ctx, u.String(), http.Header{"User-Agent": {Agent}})
	if resp == nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	if err != nil {
		return nil, resp.Header, statusError(resp)
	}
	return conn, resp.Header, nil
}

func (c *Client) watch(ctx context.Context, conn *websocket.Conn, header http.Header, host endpoint.ID) *Firehose {
	ctx, cancel := context.WithCancel(ctx)
	f := &Firehose{Header: header, conn: conn, silence: c.timing.Silence, cancel: cancel}
	conn.SetReadLimit(maxDiscard)
	if !c.hasPonged(host) {
		f.silence *= deafPatience
	}
	conn.SetPongHandler(func(string) error {
		if f.silence != c.timing.Silence {
			f.silence = c.timing.Silence
			c.notePong(host)
		}
		return f.extend()
	})
	answer := conn.PingHandler()
	conn.SetPingHandler(func(data string) error { return errors.Join(f.extend(), answer(data)) })
	context.AfterFunc(ctx, func() { _ = conn.Close() })

	// There are thousands of these connections, so they have timers and no
	// goroutine, and those fire at shared instants, to wake the process less.
	var ping func()
	schedule := func() {
		time.AfterFunc(time.Until(time.Now().Add(c.timing.Ping).Truncate(c.timing.Ping/30)), ping)
	}
	ping = func() {
		if ctx.Err() == nil && conn.WriteControl(websocket.PingMessage, nil, time.Now().Add(c.timing.Silence)) == nil {
			schedule()
		}
	}
	// The first ping soon tells which deadline the host gets.
	time.AfterFunc(min(c.timing.Ping, c.timing.Retry), ping)
	return f
}

func (c *Client) hasPonged(host endpoint.ID) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.ponged[host]
}

func (c *Client) notePong(host endpoint.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.ponged) >= maxPonged {
		clear(c.ponged)
	}
	c.ponged[host] = true
}

func (f *Firehose) extend() error { return f.conn.SetReadDeadline(time.Now().Add(f.silence)) }

// Close ends the subscription. It may be called while Read waits.
func (f *Firehose) Close() { f.cancel() }

// Read returns the next frame, which is valid until the next call. A frame
// over the limit is skipped with an Oversized rejection; any other error is
// final. Time between calls does not count as the server's silence.
func (f *Firehose) Read() ([]byte, error) {
	if f.frame.Reset(); f.frame.Cap() > keptBuffer {
		f.frame = bytes.Buffer{}
	}
	if err := f.extend(); err != nil {
		return nil, err
	}
	_, message, err := f.conn.NextReader()
	if err != nil {
		return nil, err
	}
	if _, err := io.CopyN(&f.frame, message, firehose.MaxFrame+1); errors.Is(err, io.EOF) {
		return f.frame.Bytes(), nil
	} else if err != nil {
		return nil, err
	}
	if _, err := io.Copy(io.Discard, message); err != nil {
		return nil, err
	}
	return nil, reject.Errorf(reject.Oversized, "frame exceeds %d bytes", firehose.MaxFrame)
}
