package link

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// How an account's order is kept.
//
// Sending its events one behind the other would not do: NATS may drop or refuse
// one and store the next. So an event is sent in one of two ways only:
//
//   - in a round, once the stream has confirmed every earlier event of its account;
//   - in an atomic batch, which holds in order all those that it has not confirmed.
//
// JetStream stores a batch whole or not at all, also across a change of leader,
// and refuses it if a part is missing or bears an ID that it knows. Either way,
// an event can be stored only after its predecessors. That depends on no timing
// and on no other publisher, so it holds for twins, and for a message of a dead
// connection that arrives late.
//
// Nothing is lost, because the position passes only confirmed events, and a copy
// that the replicas have yet to agree on confirms nothing. Nothing is repeated,
// because whatever is sent again, after a lost acknowledgement or by a twin, has
// the same ID, which the stream knows for its duplicate window.
//
// A twin's copy would make the stream refuse a whole batch. So the round before a
// batch asks about each of its IDs, and those that are stored are left out.

const (
	// longRun is how many events of one account make a batch cheaper than a round for each.
	longRun = 8
	// batchPause follows maxRefusals batches in a row that were refused, since one
	// may just have lost a part. It outlasts the server's memory of abandoned ones.
	maxRefusals = 3
	batchPause  = 15 * time.Second
	// maxWaits bounds the pauses for a twin's copies to settle.
	maxWaits = 100
)

// JetStream's refusals that mean something here.
const (
	codeInvalidJSON  jetstream.ErrorCode = 10025
	codeRollupFailed jetstream.ErrorCode = 10111
	// codeDuplicateInProcess answers a copy of a message that the replicas have yet to confirm.
	codeDuplicateInProcess jetstream.ErrorCode = 10158
	codeBatchHasDuplicate  jetstream.ErrorCode = 10201
)

// refusal returns JetStream's code for an error, or 0 if the error is not its answer.
func refusal(err error) jetstream.ErrorCode {
	if e, ok := errors.AsType[*jetstream.APIError](err); ok {
		return e.ErrorCode
	}
	return 0
}

// outgoing is an event on its way to the stream.
type outgoing struct {
	*eventlog.Entry
	id        string
	confirmed bool
}

// publish returns nil once the stream holds all the entries.
func (p *publisher) publish(ctx context.Context, entries []*eventlog.Entry) error {
	pending, stopped := p.prepare(entries)
	for waits := 0; ; {
		if pending = p.unconfirmed(pending); len(pending) == 0 {
			return stopped
		}
		batching := p.atomic && longestRun(pending) >= longRun && time.Now().After(p.noBatchUntil)
		unsettled, err := p.sendRound(ctx, pending, batching)
		switch pending = p.unconfirmed(pending); {
		case err != nil:
		case !unsettled:
			if waits = 0; batching && len(pending) > 0 {
				err = p.sendBatch(ctx, pending)
			}
		default:
			if waits++; waits > maxWaits || !task.Sleep(ctx, task.Backoff(waits, time.Millisecond, 50*time.Millisecond)) {
				err = errors.New("the stream does not settle a duplicate")
			}
		}
		if err != nil {
			return fmt.Errorf("publishing: %w", err)
		}
	}
}

// prepare returns the entries up to the first that cannot be sent, and why it cannot.
func (p *publisher) prepare(entries []*eventlog.Entry) (pending []*outgoing, stopped error) {
	seen := make(map[string]bool, len(entries))
	for _, e := range entries {
		if p.withheld(e) {
			continue
		}
		if size := int64(len(e.Frame) + headerRoom); size > p.maxMessage {
			return pending, fmt.Errorf("publishing has stopped at seq %d, which needs %d bytes: %w", e.Seq, size, p.limitProblem)
		}
		id, err := messageID(e)
		if err != nil {
			return pending, fmt.Errorf("publishing: %w", err)
		}
		if seen[id] { // a batch may not hold an ID twice
			p.Report(func(s *api.ClusterStats) { s.Published, s.Duplicates = s.Published+1, s.Duplicates+1 })
			continue
		}
		seen[id], pending = true, append(pending, &outgoing{Entry: e, id: id})
	}
	return pending, nil
}

func (p *publisher) withheld(e *eventlog.Entry) bool {
	return e.Kind != firehose.Account && p.Accounts.IsTakenDown(e.DID)
}

func (p *publisher) unconfirmed(pending []*outgoing) []*outgoing {
	return slices.DeleteFunc(pending, func(o *outgoing) bool { return o.confirmed || p.withheld(o.Entry) })
}

// longestRun is the most events that one account has.
func longestRun(pending []*outgoing) (longest int) {
	counts := make(map[syntax.DID]int, len(pending))
	for _, o := range pending {
		counts[o.DID]++
		longest = max(longest, counts[o.DID])
	}
	return longest
}

func (p *publisher) message(o *outgoing) *nats.Msg {
	return &nats.Msg{Subject: p.subject, Data: o.Frame, Header: nats.Header{jetstream.MsgIDHeader: {o.id}}}
}

// question asks whether the stream holds an event. It can never be stored, since
// there is no such rollup, but the server looks for a duplicate before it says so.
func (p *publisher) question(o *outgoing) *nats.Msg {
	return &nats.Msg{Subject: p.subject, Header: nats.Header{jetstream.MsgIDHeader: {o.id}, jetstream.MsgRollup: {"invalid"}}}
}

// sendRound sends the first event of each account and, if ask is set, asks about
// the others. It reports whether any is being stored for another node at this moment.
func (p *publisher) sendRound(ctx context.Context, pending []*outgoing, ask bool) (unsettled bool, err error) {
	type request struct {
		*outgoing
		asked  bool
		answer jetstream.PubAckFuture
	}
	requests, busy := make([]request, 0, len(pending)), make(map[syntax.DID]bool, len(pending))
	for _, o := range pending {
		r, build := request{outgoing: o, asked: busy[o.DID]}, p.message
		if busy[o.DID] = true; r.asked && !ask {
			continue
		} else if r.asked {
			build = p.question
		}
		if r.answer, err = p.js.PublishMsgAsync(build(o), jetstream.WithRetryAttempts(0)); err != nil {
			return false, err
		}
		requests = append(requests, r)
	}
	for _, r := range requests {
		ack, err := p.await(ctx, r.answer)
		switch code := refusal(err); {
		case err == nil:
			p.confirm(r.outgoing, ack.Duplicate)
		case code == codeDuplicateInProcess:
			unsettled = true
		case code != codeRollupFailed || !r.asked:
			return false, err
		}
	}
	return unsettled, nil
}

// sendBatch stores all the events or none. After a refusal they are still pending.
func (p *publisher) sendBatch(ctx context.Context, batch []*outgoing) (err error) {
	var answer jetstream.PubAckFuture
	for id, i := rand.Text(), 0; i < len(batch); i++ {
		m := p.message(batch[i])
		m.Header.Set("Nats-Batch-Id", id)
		m.Header.Set("Nats-Batch-Sequence", strconv.Itoa(i+1))
		if i < len(batch)-1 {
			err = p.conn.PublishMsg(m)
		} else {
			m.Header.Set("Nats-Batch-Commit", "1")
			answer, err = p.js.PublishMsgAsync(m, jetstream.WithRetryAttempts(0))
		}
		if err != nil {
			return err
		}
	}
	_, err = p.await(ctx, answer)
	switch code := refusal(err); {
	case err == nil:
		p.refusals = 0
		for _, o := range batch {
			p.confirm(o, false)
		}
	case code == 0:
		return err
	case code != codeDuplicateInProcess && code != codeBatchHasDuplicate: // with those, a twin was quicker
		if p.refusals++; p.refusals < maxRefusals {
			break
		}
		p.noBatchUntil = time.Now().Add(batchPause)
		p.Log.Warn("the stream refuses batches; publishing one event of an account at a time for a while", zap.String("stream", p.Stream), zap.Error(err))
	}
	return nil
}

func (p *publisher) await(ctx context.Context, answer jetstream.PubAckFuture) (*jetstream.PubAck, error) {
	p.patience.Reset(min(requestTimeout, p.Timing.Request))
	select {
	case ack := <-answer.Ok():
		return ack, nil
	case err := <-answer.Err():
		return nil, err
	case <-p.patience.C:
		return nil, errors.New("the stream does not acknowledge")
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (p *publisher) confirm(o *outgoing, duplicate bool) {
	o.confirmed = true
	p.Report(func(s *api.ClusterStats) {
		if s.Published++; duplicate {
			s.Duplicates++
		} else if time.Since(time.UnixMicro(o.TimeUS)) > p.window {
			s.Late++
		}
	})
}
