// Package e2e_test runs real Caddy processes on loopback.
package e2e_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/gorilla/websocket"
	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const module = "github.com/caddy-hydrant/caddy-hydrant"

var (
	plain  simnet.Style
	binDir string

	caddyBinary = built("caddy", module+"/cmd/caddy")
	natsBinary  = built("nats-server", process.NATSPackage)
)

func TestMain(m *testing.M) {
	var err error
	if binDir, err = os.MkdirTemp("", "hydrant-e2e-"); err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(binDir)
	m.Run()
}

// built returns a function that builds a program when it is first needed.
func built(name, pkg string) func(testing.TB) string {
	build := sync.OnceValue(func() error { return process.Build(filepath.Join(binDir, name), pkg, nil) })
	return func(t testing.TB) string {
		require.NoError(t, build())
		return filepath.Join(binDir, name)
	}
}

// tool returns the path of a program that .ci/run installs.
func tool(t testing.TB, name string) string {
	path, err := exec.LookPath(name)
	if err != nil {
		fixture.Missing(t, name+" on the PATH")
	}
	return path
}

func network(t testing.TB) *simnet.Network {
	net := simnet.New(1)
	t.Cleanup(net.Close)
	return net
}

// server is a Caddy process with a client.
type server struct {
	*process.Caddy
	*testclient.Client
}

func newServer(t testing.TB, binary string) *server {
	c := process.NewCaddy(binary, t.TempDir())
	t.Cleanup(func() {
		if c.Process == nil {
			return
		}
		c.Kill()
		if log := c.Log(); t.Failed() {
			t.Logf("the log of %s ends:\n%s", c.URL(), log[max(len(log)-3000, 0):])
		}
		require.NotContains(t, c.Log(), "panic")
	})
	// No connection is reused, since the process may have been replaced.
	return &server{c, &testclient.Client{T: t, Base: c.URL(), HTTP: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}}}
}

// simulated is the options for a simulated network, with no rate limit.
func simulated(net *simnet.Network, more ...string) []string {
	return append([]string{"plc " + net.PLC.URL(), "allow_private_hosts", "rate_tier default 1000000/0/0/0"}, more...)
}

func run(t testing.TB, options []string) *server {
	t.Helper()
	return newServer(t, caddyBinary(t)).run(options)
}

func (s *server) run(options []string) *server {
	s.T.Helper()
	require.NoError(s.T, s.Configure(process.OpenAdmin, options...))
	require.NoError(s.T, s.Start())
	return s
}

func (s *server) crash() {
	s.Kill()
	require.NoError(s.T, s.Start())
}

func (s *server) stop() { require.NoError(s.T, s.Stop(10*time.Second)) }

func pds(hosts ...*simnet.Host) string {
	option := "pds"
	for _, h := range hosts {
		option += " " + h.URL()
	}
	return option
}

// traffic posts from accounts in turn, until stop returns all that was posted.
func traffic(accounts []*simnet.Account, perSecond int) (stop func() []simnet.Event) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan []simnet.Event)
	go func() {
		var events []simnet.Event
		for began := time.Now(); task.Sleep(ctx, 5*time.Millisecond); {
			for float64(len(events)) < time.Since(began).Seconds()*float64(perSecond) && ctx.Err() == nil {
				a := accounts[len(events)%len(accounts)]
				events = append(events, a.Post(fmt.Sprint("post ", len(events))))
				a.Publish(events[len(events)-1])
			}
		}
		done <- events
	}()
	return func() []simnet.Event { cancel(); return <-done }
}

// populate starts hosts with accounts that have joined.
func populate(net *simnet.Network, hostCount, perHost int) (hosts []*simnet.Host, accounts []*simnet.Account, events []simnet.Event) {
	for range hostCount {
		h := net.NewPDS()
		for range perHost {
			a, joined := h.Join(plain)
			accounts, events = append(accounts, a), append(events, joined...)
		}
		hosts = append(hosts, h)
	}
	return hosts, accounts, events
}

// follower reads a firehose across disconnections, resuming by cursor.
type follower struct {
	t  testing.TB
	mu sync.Mutex
	// hopEvery, if set, makes it reconnect after that many frames.
	hopEvery int
	frames   [][]byte
}

func follow(c *testclient.Client, hopEvery int) *follower {
	f := &follower{t: c.T, hopEvery: hopEvery}
	group := task.NewGroup(context.Background(), zap.NewNop())
	c.T.Cleanup(group.Stop)
	group.Go(func(ctx context.Context) {
		for cursor := int64(0); task.Sleep(ctx, 10*time.Millisecond); {
			if conn, err := c.Dial(fmt.Sprint(firehose.Path, "?cursor=", cursor)); err == nil {
				stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
				cursor = f.read(conn, cursor)
				stop()
				_ = conn.Close()
			}
		}
	})
	return f
}

// read keeps every frame, an #info or an error too, so that one fails the comparison.
func (f *follower) read(conn *websocket.Conn, cursor int64) int64 {
	for n := 1; n != f.hopEvery; n++ {
		var frame firehose.Frame
		_, raw, err := conn.ReadMessage()
		if err != nil || frame.Parse(raw) != nil {
			break
		}
		cursor = max(cursor, frame.Seq+1)
		f.mu.Lock()
		f.frames = append(f.frames, raw)
		f.mu.Unlock()
	}
	return cursor
}

func (f *follower) seen() [][]byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clip(f.frames)
}

// expect requires exactly these events, and returns their frames.
func (f *follower) expect(events []simnet.Event) [][]byte {
	f.t.Helper()
	for deadline := time.Now().Add(2 * testclient.Patience); len(f.seen()) < len(events) && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
	testclient.RequireEvents(f.t, events, testclient.Parse(f.t, f.seen()))
	return f.seen()
}

// requireSame compares streams without printing them.
func requireSame(t testing.TB, want, got [][]byte) {
	t.Helper()
	require.Equal(t, len(want), len(got))
	for i := range want {
		require.True(t, bytes.Equal(want[i], got[i]), "message %d differs", i)
	}
}
