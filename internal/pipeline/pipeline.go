// Package pipeline takes events from sources to the log: deduplication,
// identity, host authority, verification and admission. Each account's events
// go through in order, and no account waits for another.
package pipeline

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	lru "github.com/hashicorp/golang-lru/v2"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/cursor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

// Policy is the part of the configuration that decides what passes.
type Policy struct {
	Strict bool
	Shard  shard.Shard
	// Wanted, if set, limits the relay to some accounts. It is told whether the
	// account has passed before, and which collections the event touches.
	Wanted func(did syntax.DID, known bool, collections []string) bool
}

// Pipeline is the worker pool that all sources share.
type Pipeline struct {
	journal  *journal.Journal
	resolver *resolver.Resolver
	client   *outbound.Client
	timing   timing.Timing
	log      *zap.Logger
	group    *task.Group
	policy   atomic.Pointer[Policy]

	lanes  lanes
	budget *budget
	// self is the origin of the events that the relay makes.
	self *Origin

	probes     *perkey.Limiter[syntax.DID]
	probeSlots task.Slots
	troubles   *lru.Cache[syntax.DID, trouble]
	wrongHosts *lru.Cache[hostClaim, mismatch]
	owedTries  *lru.Cache[syntax.DID, retry]
	rejections *lru.Cache[syntax.DID, *api.Rejection]
	counters   counters
}

// New starts the workers.
func New(j *journal.Journal, r *resolver.Resolver, client *outbound.Client, t timing.Timing, log *zap.Logger) *Pipeline {
	p := &Pipeline{
		journal: j, resolver: r, client: client, timing: t, log: log,
		group:      task.NewGroup(context.Background(), log),
		budget:     newBudget(),
		self:       newOrigin("", new(cursor.Tracker)),
		probes:     perkey.NewLimiter[syntax.DID](t.Refresh, resolver.RefreshBurst),
		probeSlots: make(task.Slots, maxProbes),
		troubles:   perkey.Recent[syntax.DID, trouble](),
		wrongHosts: perkey.Recent[hostClaim, mismatch](),
		owedTries:  perkey.Recent[syntax.DID, retry](),
		rejections: perkey.Recent[syntax.DID, *api.Rejection](),
	}
	p.lanes.init()
	p.SetPolicy(Policy{})
	for range runtime.GOMAXPROCS(0) {
		p.group.Keep(p.work)
	}
	return p
}

// SetPolicy applies to the events that are judged from now on.
func (p *Pipeline) SetPolicy(policy Policy) { p.policy.Store(&policy) }

// Stop abandons unfinished events. No cursor has passed them, so they are read again.
func (p *Pipeline) Stop() {
	p.lanes.close()
	p.group.Stop()
}

// event is a frame on its way through.
type event struct {
	firehose.Frame
	origin   *Origin
	ticket   cursor.Ticket
	received time.Time
	lane     *lane
	claim    claim
}

// pooledFrame holds nearly every frame.
const pooledFrame = 8 << 10

var events = sync.Pool{New: func() any { return &event{Frame: firehose.Frame{Raw: make([]byte, 0, pooledFrame)}} }}

// Submit takes a parsed event of a known kind, and keeps no reference to it.
// It blocks while the origin has too much unfinished, and fails only if ctx ends.
func (p *Pipeline) Submit(ctx context.Context, o *Origin, f *firehose.Frame) error {
	now := time.Now()
	position := cursor.Position{Set: true, Seq: f.Seq, Fingerprint: f.Fingerprint()}
	if err := p.screen(f); err != nil {
		o.Cursor.Pass(position)
		p.Count(o, f.DID, err)
		return nil
	}
	claim, err := p.budget.reserve(ctx, o, max(len(f.Raw), pooledFrame), now.Sub(f.When()) > replayAge)
	if err != nil {
		return err
	}
	ev := events.Get().(*event)
	ev.origin, ev.received, ev.claim, ev.ticket = o, now, claim, o.Cursor.Begin(position)
	f.CopyTo(&ev.Frame)
	p.lanes.push(ev)
	return nil
}

var (
	errDuplicate  = reject.Errorf(reject.Duplicate, "already seen")
	errOtherShard = reject.Errorf(reject.OtherShard, "the account is in another shard")
)

// screen makes the cheap checks that hold whatever else is queued for the
// account, so that a second relay's copies never reach a worker.
func (p *Pipeline) screen(f *firehose.Frame) error {
	if err := f.Validate(); err != nil {
		return err
	}
	if !p.policy.Load().Shard.Has(f.DID) {
		return errOtherShard
	}
	if f.Kind == firehose.Commit && p.journal.Accounts.Covers(f.DID, f.Rev) {
		return errDuplicate
	}
	return nil
}

func (p *Pipeline) work(ctx context.Context) {
	for {
		ev := p.lanes.next()
		if ev == nil || p.journal.WaitRoom(ctx) != nil {
			return
		}
		err := task.Recover(p.log, func() error { return p.process(ev) })
		if w, ok := err.(wait); ok { //nolint:errorlint // a wait is never wrapped
			ev.lane.waitingFor = ev.origin
			p.hold(ev.lane, w)
			continue
		}
		p.Count(ev.origin, ev.DID, err)
		ev.origin.Cursor.Finish(ev.ticket)
		p.lanes.finish(ev)
		if ev.claim.release(); cap(ev.Raw) == pooledFrame {
			events.Put(ev)
		}
	}
}

func (p *Pipeline) process(ev *event) error {
	v, err := p.judge(ev)
	if err != nil {
		return err
	}
	return p.journal.Edit(ev.DID, func(c *journal.Change) error { return p.apply(c, ev, &v) })
}

// wait is the network I/O that an event needs before it can be judged again.
type wait func(context.Context, *lane)

func (wait) Error() string { return "waiting for the network" }

// hold takes a lane off the workers while its wait runs.
func (p *Pipeline) hold(l *lane, w wait) {
	p.lanes.park(l)
	p.group.Go(func(ctx context.Context) {
		if err := task.Recover(p.log, func() error { w(ctx, l); return nil }); err != nil {
			task.Sleep(ctx, p.timing.Hold)
		}
		if ctx.Err() == nil {
			p.lanes.resume(l)
		}
	})
}
