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

func (s *Settings) dial(options ...nats.Option) (*nats.Conn, error) {
	options = append(options, nats.Name("caddy-hydrant"), nats.FlusherTimeout(requestTimeout))
	if s.Credentials != "" {
		options = append(options, nats.UserCredentials(s.Credentials))
	}
	if s.NKey != "" {
		option, err := nats.NkeyOptionFromSeed(s.NKey)
		if err != nil {
			return nil, fmt.Errorf("reading nkey: %w", err)
		}
		options = append(options, option)
	}
	if s.CA != "" {
		options = append(options, nats.RootCAs(s.CA))
	}
	if s.Cert != "" {
		options = append(options, nats.ClientCert(s.Cert, s.Key))
	}
	conn, err := nats.Connect(s.URLs, options...)
	if err != nil {
		return nil, fmt.Errorf("connecting: %w", err)
	}
	return conn, nil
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
	conn, err := l.dial(
		nats.NoReconnect(), nats.PingInterval(5*time.Second), nats.WriteBufferSize(256<<10),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { cancel(err) }),
		nats.ClosedHandler(func(c *nats.Conn) { cancel(cmp.Or(c.LastError(), nats.ErrConnectionClosed)) }),
	)
	if err != nil {
		return err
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
