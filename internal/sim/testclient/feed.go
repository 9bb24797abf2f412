package testclient

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/gorilla/websocket"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// Feed collects what a stream sends.
type Feed struct {
	Conn *websocket.Conn
	T    testing.TB

	mu       sync.Mutex
	messages [][]byte
	pings    int
	ended    error
}

// Dial opens a stream that nothing reads yet.
func (c *Client) Dial(path string) (*websocket.Conn, error) {
	dialer := websocket.Dialer{HandshakeTimeout: Patience}
	if c.HTTP != nil {
		dialer.TLSClientConfig = c.HTTP.Transport.(*http.Transport).TLSClientConfig
	}
	conn, resp, err := dialer.Dial(strings.Replace(c.Base, "http", "ws", 1)+path, c.Header)
	if resp != nil {
		_ = resp.Body.Close()
	}
	if err == nil {
		c.T.Cleanup(func() { _ = conn.Close() })
	}
	return conn, err
}

// Listen opens a stream and reads it.
func (c *Client) Listen(path string) *Feed {
	c.T.Helper()
	conn, err := c.Dial(path)
	require.NoError(c.T, err)
	return Read(c.T, conn)
}

// Firehose listens to subscribeRepos with a query.
func (c *Client) Firehose(query string) *Feed {
	c.T.Helper()
	return c.Listen(firehose.Path + "?" + query)
}

// Read reads a stream in the background.
func Read(t testing.TB, conn *websocket.Conn) *Feed {
	feed := &Feed{Conn: conn, T: t}
	conn.SetPingHandler(func(string) error { feed.update(func() { feed.pings++ }); return nil })
	go func() {
		for {
			_, message, err := conn.ReadMessage()
			if err != nil {
				feed.update(func() { feed.ended = err })
				return
			}
			feed.update(func() { feed.messages = append(feed.messages, message) })
		}
	}()
	return feed
}

func (feed *Feed) update(change func()) {
	feed.mu.Lock()
	defer feed.mu.Unlock()
	change()
}

// Messages returns what has arrived so far.
func (feed *Feed) Messages() (messages [][]byte) {
	feed.update(func() { messages = slices.Clip(feed.messages) })
	return messages
}

// Pings returns how many pings have arrived.
func (feed *Feed) Pings() (n int) {
	feed.update(func() { n = feed.pings })
	return n
}

// Ended returns why the stream ended, or nil.
func (feed *Feed) Ended() (err error) {
	feed.update(func() { err = feed.ended })
	return err
}

// Await returns the messages once there are at least n.
func (feed *Feed) Await(n int) [][]byte {
	feed.T.Helper()
	Eventually(feed.T, fmt.Sprint(n, " messages arrive"), func() bool { return len(feed.Messages()) >= n || feed.Ended() != nil })
	require.GreaterOrEqual(feed.T, len(feed.Messages()), n, "the stream ended: %v", feed.Ended())
	return feed.Messages()
}

// AwaitClose returns the close code and reason, which is 1006 for a lost connection.
func (feed *Feed) AwaitClose() websocket.CloseError {
	feed.T.Helper()
	Eventually(feed.T, "the stream ends", func() bool { return feed.Ended() != nil })
	if closed, ok := errors.AsType[*websocket.CloseError](feed.Ended()); ok {
		return *closed
	}
	return websocket.CloseError{Code: websocket.CloseAbnormalClosure}
}

// Parse reads firehose messages.
func Parse(t testing.TB, messages [][]byte) []*firehose.Frame {
	t.Helper()
	frames := make([]*firehose.Frame, len(messages))
	for i, raw := range messages {
		frames[i] = new(firehose.Frame)
		require.NoError(t, frames[i].Parse(raw))
	}
	return frames
}

// Frames is Await for a firehose.
func (feed *Feed) Frames(n int) []*firehose.Frame {
	feed.T.Helper()
	return Parse(feed.T, feed.Await(n))
}

// Expect requires that the firehose has carried exactly these events, in order for each account.
func (feed *Feed) Expect(events ...[]simnet.Event) {
	feed.T.Helper()
	want := slices.Concat(events...)
	for deadline := time.Now().Add(Patience); len(feed.Messages()) < len(want) && feed.Ended() == nil && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
	}
	RequireEvents(feed.T, want, Parse(feed.T, feed.Messages()))
}

// RequireEvents requires that got is want, in order for each account, with a rising seq.
func RequireEvents(t testing.TB, want []simnet.Event, got []*firehose.Frame) {
	t.Helper()
	wantBy, gotBy := map[syntax.DID][]string{}, map[syntax.DID][]string{}
	for _, e := range want {
		f := e.Frame()
		wantBy[f.DID] = append(wantBy[f.DID], simnet.Key(f))
	}
	for i, f := range got {
		gotBy[f.DID] = append(gotBy[f.DID], simnet.Key(f))
		require.True(t, i == 0 || f.Seq > got[i-1].Seq, "seq %d does not rise", f.Seq)
	}
	for did := range wantBy {
		require.Equal(t, wantBy[did], gotBy[did])
	}
	require.Len(t, got, len(want))
}

// These lets single events stand among lists in Expect.
func These(events ...simnet.Event) []simnet.Event { return events }
