// Package pipeline takes events from sources to the log: deduplication,
// identity, host authority, verification and admission. Each account's events
// go through in order, and no account waits for another.
package pipeline

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	lru "github.com/hashicorp/golang-lru/v2"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/cursor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/fair"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

// Policy is the part of the configuration that decides what passes.
type Policy struct {
	Strict bool
	Shard  shard.Shard
	// GapWait is the longest that an event waits for another source to deliver those before it.
	GapWait time.Duration
	// Wanted, if set, limits the relay to some accounts. It is told whether the
	// account has passed before, and which collections the event touches.
	Wanted func(did syntax.DID, known bool, collections []string) bool
	// Indexed, if set, knows accounts of which no event may have passed.
	Indexed func(syntax.DID) bool
}

func (p *Policy) indexes(did syntax.DID) bool { return p.Indexed != nil && p.Indexed(did) }

// Pipeline is the worker pool that all sources share.
type Pipeline struct {
	journal  *journal.Journal
	resolver *resolver.Resolver
	client   *outbound.Client
	timing   timing.Timing
	log      *zap.Logger
	group    *task.Group
	policy   atomic.Pointer[Policy]
	// peers is nil for a node of its own.
	peers atomic.Pointer[peers]

	lanes  lanes
	budget *budget
	roster roster
	shelf  shelf
	// self is the origin of the events that the relay makes.
	self *Origin

	probeSpacing                     *perkey.Limiter[syntax.DID]
	probes, errandShares, laterLooks *fair.Pool[endpoint.ID]
	troubles                         *lru.Cache[syntax.DID, trouble]
	wrongHosts                       *lru.Cache[hostClaim, struct{}]
	errands                          *lru.Cache[syntax.DID, retry]
	rejections                       *lru.Cache[syntax.DID, *api.Rejection]
	counters                         counters
}

// New starts the workers. tempDir takes the frames of waiting events, when they are many.
func New(j *journal.Journal, r *resolver.Resolver, client *outbound.Client, tempDir string, t timing.Timing, log *zap.Logger) *Pipeline {
	p := &Pipeline{
		journal: j, resolver: r, client: client, timing: t, log: log,
		group:        task.NewGroup(context.Background(), log),
		shelf:        shelf{dir: tempDir},
		budget:       newBudget(),
		self:         newOrigin("this relay", new(cursor.Tracker)),
		roster:       roster{hosts: map[endpoint.ID]*Origin{}},
		probeSpacing: perkey.NewLimiter[syntax.DID](t.Refresh, resolver.RefreshBurst),
		probes:       fair.NewPool[endpoint.ID](requestShares),
		errandShares: fair.NewPool[endpoint.ID](requestShares),
		laterLooks:   fair.NewPool[endpoint.ID](fair.Limits{Floor: 8, Each: 512, Total: 4096}),
		troubles:     perkey.Recent[syntax.DID, trouble](),
		wrongHosts:   perkey.Recent[hostClaim, struct{}](),
		errands:      perkey.Recent[syntax.DID, retry](),
		rejections:   perkey.Recent[syntax.DID, *api.Rejection](),
	}
	p.lanes.init()
	p.roster.thinned.Store(true)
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
	p.shelf.mu.Lock()
	defer p.shelf.mu.Unlock()
	p.shelf.remove()
}

// event is a frame on its way through.
type event struct {
	firehose.Frame
	waiter
	origin *Origin
	ticket cursor.Ticket
	strand *strand
	claim  claim
	// shelved has a copy of Raw, which is nil while the event waits.
	shelved shelved
	// awaitsRivals is guarded by lanes.mu.
	awaitsRivals bool
	// result outlasts a wait, once verified is set.
	result   verify.Result
	verified bool
}

var events = sync.Pool{New: func() any { return new(event) }}

// Submit takes a parsed event of a known kind, and keeps no reference to it.
// It blocks while the origin has too much unfinished, and fails only if ctx ends.
func (p *Pipeline) Submit(ctx context.Context, o *Origin, f *firehose.Frame) error {
	now := time.Now()
	position := cursor.Position{Set: true, Seq: f.Seq, Fingerprint: f.Fingerprint()}
	if o.host != 0 && f.Kind == firehose.Commit {
		o.alias.sent(f)
	}
	err := f.Validate()
	moment := now
	if err == nil {
		moment = momentOf(f, now)
		// Only once the event can be found in its lane, so that rivals never see it as left out.
		defer o.dated.set(moment)
		err = p.screen(o, f)
	}
	if err != nil {
		o.Cursor.Pass(position)
		p.Count(o, f.DID, err)
		return nil
	}
	claim, err := p.budget.reserve(ctx, o, max(len(f.Raw), pooledFrame), now.Sub(dateOf(f, now)) > replayAge, p.policy.Load().GapWait)
	if err != nil {
		return err
	}
	ev := events.Get().(*event)
	*ev = event{Frame: firehose.Frame{Raw: newFrame()}, waiter: waiter{moment: moment, received: time.Now()}, origin: o, claim: claim, ticket: o.Cursor.Begin(position)}
	f.CopyTo(&ev.Frame)
	if p.lanes.held.Load() > shelveAbove && p.lanes.waits(ev.DID, o) {
		p.shelve(ev)
	}
	p.lanes.push(ev)
	return nil
}

var errOtherShard = reject.Errorf(reject.OtherShard, "the account is in another shard")

// screen makes the cheap checks that hold whatever else is queued for the
// account, so that a second relay's copies never reach a worker.
func (p *Pipeline) screen(o *Origin, f *firehose.Frame) error {
	if !p.policy.Load().Shard.Has(f.DID) {
		return errOtherShard
	}
	if f.Kind != firehose.Commit {
		return nil
	}
	a, err := p.journal.Accounts.Get(f.DID)
	if err != nil {
		return err
	}
	return p.checkPassed(o, f, &a)
}

func (p *Pipeline) work(ctx context.Context) {
	for {
		ev := p.lanes.next()
		if ev == nil || p.journal.WaitRoom(ctx) != nil {
			return
		}
		err := task.Recover(p.log, func() error { return p.process(ev) })
		if w, ok := errors.AsType[wait](err); ok {
			p.shelve(ev)
			p.hold(ev.strand, w)
			continue
		}
		p.Count(ev.origin, ev.DID, err)
		ev.origin.Cursor.Finish(ev.ticket)
		lookedUp := !ev.strand.lookup.began.IsZero()
		if p.lanes.finish(ev) && lookedUp && err != nil {
			p.forgetUnlessKnown(ev.DID)
		}
		ev.claim.release()
		p.shelf.release(ev.shelved)
		ev.dropFrame()
		ev.strand = nil
		events.Put(ev)
	}
}

// forgetUnlessKnown keeps refused events from filling the database with identities.
func (p *Pipeline) forgetUnlessKnown(did syntax.DID) {
	if a, err := p.journal.Accounts.Get(did); err == nil && !a.Known {
		p.resolver.Forget(did)
	}
}

func (p *Pipeline) process(ev *event) error {
	if err := p.unshelve(ev); err != nil {
		return err
	}
	v, err := p.judge(ev)
	if err != nil {
		return err
	}
	return p.edit(ev.DID, func(c *journal.Change) error { return p.apply(c, ev, &v) })
}

// wait is what must happen before an event can be judged again.
type wait func(context.Context, *strand)

func (wait) Error() string { return "waiting" }

func isWait(err error) bool {
	_, ok := errors.AsType[wait](err)
	return ok
}

// hold takes a strand off the workers while its wait runs.
func (p *Pipeline) hold(s *strand, w wait) {
	p.lanes.park(s)
	p.group.Go(func(ctx context.Context) {
		if err := task.Recover(p.log, func() error { w(ctx, s); return nil }); err != nil {
			task.Sleep(ctx, p.timing.Hold)
		}
		if ctx.Err() == nil {
			p.lanes.resume(s)
		}
	})
}
