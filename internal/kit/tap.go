package kit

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

	"github.com/caddy-hydrant/caddy-hydrant/internal/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/simnet"
)

// Tap collects what a stream sends.
type Tap struct {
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

// Tap opens a stream and reads it.
func (c *Client) Tap(path string) *Tap {
	c.T.Helper()
	conn, err := c.Dial(path)
	require.NoError(c.T, err)
	return Read(c.T, conn)
}

// Firehose taps subscribeRepos with a query.
func (c *Client) Firehose(query string) *Tap {
	c.T.Helper()
	return c.Tap(firehose.Path + "?" + query)
}

// Read reads a stream in the background.
func Read(t testing.TB, conn *websocket.Conn) *Tap {
	tap := &Tap{Conn: conn, T: t}
	conn.SetPingHandler(func(string) error { tap.update(func() { tap.pings++ }); return nil })
	go func() {
		for {
			_, message, err := conn.ReadMessage()
			if err != nil {
				tap.update(func() { tap.ended = err })
				return
			}
			tap.update(func() { tap.messages = append(tap.messages, message) })
		}
	}()
	return tap
}

func (tap *Tap) update(change func()) {
	tap.mu.Lock()
	defer tap.mu.Unlock()
	change()
}

// Messages returns what has arrived so far.
func (tap *Tap) Messages() (messages [][]byte) {
	tap.update(func() { messages = slices.Clip(tap.messages) })
	return messages
}

// Pings returns how many pings have arrived.
func (tap *Tap) Pings() (n int) {
	tap.update(func() { n = tap.pings })
	return n
}

// Ended returns why the stream ended, or nil.
func (tap *Tap) Ended() (err error) {
	tap.update(func() { err = tap.ended })
	return err
}

// Await returns the messages once there are at least n.
func (tap *Tap) Await(n int) [][]byte {
	tap.T.Helper()
	Eventually(tap.T, fmt.Sprint(n, " messages arrive"), func() bool { return len(tap.Messages()) >= n || tap.Ended() != nil })
	require.GreaterOrEqual(tap.T, len(tap.Messages()), n, "the stream ended: %v", tap.Ended())
	return tap.Messages()
}

// AwaitClose returns the close code and reason, which is 1006 for a lost connection.
func (tap *Tap) AwaitClose() websocket.CloseError {
	tap.T.Helper()
	Eventually(tap.T, "the stream ends", func() bool { return tap.Ended() != nil })
	if closed, ok := errors.AsType[*websocket.CloseError](tap.Ended()); ok {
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
func (tap *Tap) Frames(n int) []*firehose.Frame {
	tap.T.Helper()
	return Parse(tap.T, tap.Await(n))
}

// Expect requires that the firehose has carried exactly these events, in order for each account.
func (tap *Tap) Expect(events ...[]simnet.Event) {
	tap.T.Helper()
	want := slices.Concat(events...)
	for deadline := time.Now().Add(Patience); len(tap.Messages()) < len(want) && tap.Ended() == nil && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
	}
	RequireEvents(tap.T, want, Parse(tap.T, tap.Messages()))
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
