package stream

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
)

const (
	missingEvents = "events are missing before the next one"
	fellOut       = "the consumer fell out of the replay window"
)

// pump moves the log's entries to one consumer, for replay and live alike.
type pump struct {
	*consumer
	reader *eventlog.Reader
	// wants chooses entries by their metadata.
	wants   func(*eventlog.Entry) bool
	deliver func(*eventlog.Entry) error
	// announce tells the consumer that events are missing.
	announce func() error
	// outdated is set if the consumer's cursor lies before the window.
	outdated bool

	// started is set once the reader has been inside the window.
	started bool
	// announced is set until the next delivery, so that holes in a row are told once.
	announced bool
}

func (p *pump) run(ctx context.Context) (err error) {
	p.reader.Only(p.wants)
	if p.outdated {
		err = p.noteGap()
	}
	for err == nil {
		err = p.step(ctx)
	}
	return err
}

func (p *pump) step(ctx context.Context) error {
	entries, more, err := p.poll(ctx)
	switch {
	case errors.Is(err, eventlog.ErrReset):
		return errNewSequence
	case errors.Is(err, eventlog.ErrPruned) && p.started:
		p.server.tooSlow.Add(1)
		return errTooSlow
	case errors.Is(err, eventlog.ErrGap):
		return p.noteGap()
	case ctx.Err() != nil:
		return ctx.Err()
	case err != nil:
		p.server.complaints.Do(func() { p.server.deps.Log.Error("a consumer's replay failed", zap.Error(err)) })
		return errUnreadable
	}
	for _, e := range entries {
		if p.server.withheld(e) {
			continue
		}
		if err := p.deliver(e); err != nil {
			return err
		}
		p.announced = false
	}
	p.started = true
	if p.position.Store(p.reader.Position()); len(entries) == 0 {
		return p.idle(ctx, more)
	}
	return p.busy(ctx)
}

// poll takes turns with the other replays. A turn never waits for a consumer.
func (p *pump) poll(ctx context.Context) ([]*eventlog.Entry, <-chan struct{}, error) {
	if p.reader.OnDisk() {
		if err := p.server.diskReads.Take(ctx); err != nil {
			return nil, nil, err
		}
		defer p.server.diskReads.Free()
	}
	return p.reader.Poll()
}

func (p *pump) noteGap() error {
	if p.announced {
		return nil
	}
	p.announced = true
	return p.announce()
}
