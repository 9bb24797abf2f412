package compare

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

const (
	readBuffer = 128 << 10
	tick       = 250 * time.Millisecond
)

// Options says what to compare.
type Options struct {
	Streams [2]endpoint.Endpoint
	// PLC names the hosts of the accounts that differ.
	PLC endpoint.Endpoint
	// For is the length of the run, or 0 to run until the context ends.
	For time.Duration
	// Wait is how long a stream is given to catch up at the end, or to come back.
	Wait time.Duration
	// Progress is given a line about the run, several times a second.
	Progress func(line string)
}

type comparison struct {
	Options
	client *outbound.Client
	began  time.Time

	mu      sync.Mutex
	ledger  *ledger
	reading [2]Reading
}

// Run compares two firehoses. The end of until ends the run as its time would,
// so Run goes on for a while and returns a report. It fails if a stream does.
func Run(until context.Context, o Options) (*Report, error) {
	c := &comparison{Options: o, client: outbound.New(timing.Default()), ledger: newLedger(o.Wait)}
	defer c.client.Close()
	c.client.Trust("command", []string{o.Streams[first].Host, o.Streams[second].Host, o.PLC.Host})
	end, err := c.read(until)
	if err != nil {
		return nil, err
	}
	l := c.ledger
	l.forget(math.MaxInt64)
	stream := func(s side) Stream {
		return Stream{o.Streams[s].String(), l.seen[s], l.findings.total[s], c.reading[s], append([]Example{}, l.findings.examples[s]...)}
	}
	if n := len(l.findings.byDID); n > 0 {
		o.Progress(fmt.Sprintf("looking up the hosts of %d accounts", n))
	}
	return &Report{
		Seconds: end.Round(time.Millisecond).Seconds(), First: stream(first), Second: stream(second), Shared: l.shared, AtStart: l.excused,
		Delay: l.delays.summary(), ByPDS: l.findings.byPDS(context.WithoutCancel(until), c.client, o.PLC),
	}, nil
}

// read fills the ledger, and returns the length of the run.
func (c *comparison) read(until context.Context) (end time.Duration, err error) {
	ctx, fail := context.WithCancelCause(context.WithoutCancel(until))
	var readers sync.WaitGroup
	defer readers.Wait()
	defer fail(nil)
	var conns [2]*outbound.Firehose
	for s, server := range c.Streams {
		if conns[s], err = c.client.Subscribe(ctx, server, outbound.Live, readBuffer); err != nil {
			return 0, fmt.Errorf("connecting to %s: %w", server, err)
		}
	}
	// What the first stream sent meanwhile is read at time 0, and so lies at the edge.
	c.began = time.Now()
	for s, conn := range conns {
		readers.Go(func() { fail(c.follow(ctx, side(s), conn)) })
	}
	for settled := false; !settled; {
		if !task.Sleep(ctx, tick) {
			return 0, context.Cause(ctx)
		}
		c.mu.Lock()
		now := time.Since(c.began)
		if !c.ledger.closed {
			end, c.ledger.closed = now, until.Err() != nil || c.For > 0 && now >= c.For
		}
		settled = c.ledger.closed && c.ledger.settled(end, now)
		line := c.progress(now)
		c.mu.Unlock()
		c.Progress(line)
	}
	return end, nil
}

func (c *comparison) progress(now time.Duration) string {
	l, phase := c.ledger, now.Round(time.Second).String()
	if l.closed {
		phase = "finishing"
	} else if c.For > 0 {
		phase += " of " + c.For.String()
	}
	return fmt.Sprintf("%s: %d shared; first awaits %d, second %d; delay %+d ms", phase, l.shared,
		l.owed[first]+l.findings.total[first].Lacks, l.owed[second]+l.findings.total[second].Lacks, l.delays.summary().P50)
}

// follow reads one stream, and resumes it by cursor, until it has been away for too long.
func (c *comparison) follow(ctx context.Context, s side, conn *outbound.Firehose) (err error) {
	cursor := int64(outbound.Live)
	for lost := time.Now(); ; {
		if conn != nil {
			opened, before := time.Now(), cursor
			err = c.drain(s, conn, &cursor)
			if conn.Close(); cursor != before || time.Since(opened) > c.Wait {
				lost = time.Now()
			}
		}
		if time.Since(lost) > c.Wait || !task.Sleep(ctx, tick) {
			return fmt.Errorf("reading %s: %w", c.Streams[s], err)
		}
		if conn, err = c.client.Subscribe(ctx, c.Streams[s], cursor, readBuffer); err == nil {
			c.mu.Lock()
			c.reading[s].Reconnects++
			c.mu.Unlock()
		}
	}
}

func (c *comparison) drain(s side, conn *outbound.Firehose, cursor *int64) error {
	var f firehose.Frame
	for resumed := true; ; {
		raw, err := conn.Read()
		if reject.ReasonOf(err) == reject.Internal {
			return err
		}
		if err == nil {
			err = f.Parse(raw)
		}
		if err == nil && f.Kind == firehose.Error {
			return fmt.Errorf("the server sent %.60q", f.Name)
		}
		c.mu.Lock()
		switch {
		case err != nil:
			c.reading[s].Unreadable++
		case f.Kind == firehose.Info && f.Name == firehose.OutdatedCursor:
			c.reading[s].Gaps++
		case f.Seq <= 0, resumed && f.Seq == *cursor: // some servers start at the cursor
		default:
			resumed, *cursor = false, f.Seq
			c.ledger.add(s, &f, time.Since(c.began))
		}
		c.mu.Unlock()
	}
}
