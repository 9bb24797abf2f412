// Package link moves events between the event log and a JetStream stream.
package link

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// requestTimeout bounds a JetStream request, and the wait for an acknowledgement.
const requestTimeout = 3 * time.Second

// Settings is a checked configuration.
type Settings struct {
	// URLs is a comma-separated list.
	URLs, Stream      string
	Replicas          int
	Credentials, NKey string
	CA, Cert, Key     string
	// Control names the key-value bucket of the shared state. It may be empty.
	Control string
}

// link is what publishing and mirroring share: one connection, and reporting.
type link struct {
	*cluster.Node
	Settings
	conn *nats.Conn
	js   jetstream.JetStream
}

// keep runs one session after another until ctx ends.
func (l *link) keep(ctx context.Context, session func(context.Context) error) {
	for ctx.Err() == nil {
		err := l.connected(ctx, func(ctx context.Context) error {
			if err := l.AwaitShared(ctx); err != nil {
				return err
			}
			return session(ctx)
		})
		if ctx.Err() == nil && err != nil {
			l.setProblem(err)
		}
		task.Sleep(ctx, task.Backoff(1, l.Timing.Retry, l.Timing.Retry))
	}
}

// connected runs a session on a connection of its own. The library does not
// reconnect, so nothing that a failed session sent can arrive after a later one's.
func (l *link) connected(ctx context.Context, session func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	options := []nats.Option{
		nats.Name("caddy-hydrant"), nats.NoReconnect(), nats.PingInterval(5 * time.Second), nats.FlusherTimeout(requestTimeout),
		nats.WriteBufferSize(256 << 10), nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { cancel(err) }),
		nats.ClosedHandler(func(c *nats.Conn) { cancel(cmp.Or(c.LastError(), nats.ErrConnectionClosed)) }),
	}
	if l.Credentials != "" {
		options = append(options, nats.UserCredentials(l.Credentials))
	}
	if l.NKey != "" {
		option, err := nats.NkeyOptionFromSeed(l.NKey)
		if err != nil {
			return fmt.Errorf("reading nkey: %w", err)
		}
		options = append(options, option)
	}
	if l.CA != "" {
		options = append(options, nats.RootCAs(l.CA))
	}
	if l.Cert != "" {
		options = append(options, nats.ClientCert(l.Cert, l.Key))
	}
	conn, err := nats.Connect(l.URLs, options...)
	if err != nil {
		return fmt.Errorf("connecting: %w", err)
	}
	defer conn.Close()
	l.conn = conn
	if l.js, err = jetstream.New(conn, jetstream.WithDefaultTimeout(requestTimeout), jetstream.WithPublishAsyncMaxPending(2*maxInFlight)); err != nil {
		return err
	}
	l.Report(func(s *api.ClusterStats) { s.Connected = true })
	defer l.Report(func(s *api.ClusterStats) { s.Connected = false })
	if err = session(ctx); ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// setProblem shows a problem in /stats, or clears it, and logs each change.
func (l *link) setProblem(problem error) {
	var was, is string
	if problem != nil {
		is = problem.Error()
	}
	l.Report(func(s *api.ClusterStats) { was, s.Error = s.Error, is })
	switch {
	case is == was:
	case problem == nil:
		l.Log.Info("the NATS link is working", zap.String("stream", l.Stream))
	default:
		l.Log.Error("the NATS link has a problem", zap.String("stream", l.Stream), zap.Error(problem))
	}
}

func (l *link) recordGap(message string) {
	l.Report(func(s *api.ClusterStats) { s.Gaps++ })
	l.Log.Error(message, zap.String("stream", l.Stream))
}
