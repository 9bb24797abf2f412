package livenet

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// How often things happen, as a part of all events. With these, 99.6% are commits.
const (
	signUps    = 0.001
	renames    = 0.001
	migrations = 0.0002
	deletions  = 0.0002
	forgeries  = 0.002
	batches    = 0.002
	// These bring frames of 4.9 KB to a mean of 5.3 KB, a p99 of 9.9 KB, and 800 KB at most.
	longFrames = 0.08
	hugeFrames = 0.00002
)

// Traffic makes the network's events, and keeps account of its commits.
type Traffic struct {
	net *Network
	// spread sets how long new accounts keep appearing.
	spread float64
	clock  syntax.TIDClock
	// counter makes the bridge's revs.
	counter int64

	// These are guarded by the network's lock.
	history []*account
	waiting map[commitID]Commit
}

type commitID struct {
	did syntax.DID
	rev syntax.TID
}

// Commit is one that an honest host has sent.
type Commit struct {
	Due time.Time
	// Known is set if the relay had by then passed a commit of the account from that host.
	Known   bool
	account *account
}

// NewTraffic returns traffic in which event number k is by a new account with
// the chance spread/(spread+k), and else by the author of an earlier event. So
// nearly all are new at first, and a few are very busy.
func (n *Network) NewTraffic(spread float64) *Traffic {
	return &Traffic{net: n, spread: spread, waiting: map[commitID]Commit{}}
}

// SpreadForAFifth returns the spread at which a fifth of so many events are by a new account.
func SpreadForAFifth(events int) float64 { return 0.075 * float64(events) }

// Next makes something happen. Only one goroutine may call it.
func (t *Traffic) Next(due time.Time) {
	rng := t.net.rng
	a, isNew := t.pick()
	switch chance := rng.Float64(); {
	case isNew && chance < 5*signUps: // since a fifth are new
		t.change(func() { a.shownAt = time.Now().Add(directoryLag) })
		t.announce(a)
	case isNew:
	case chance < renames:
		t.identify(a)
	case chance < renames+migrations && t.atRest(a):
		t.migrate(a)
	case chance > 1-deletions && t.atRest(a):
		t.change(func() { a.deleted = true })
		t.publish(a, t.status(a, api.StatusDeleted))
		return
	}
	t.commit(a, due)
	if rng.Float64() < forgeries {
		t.forge(a)
	}
}

func (t *Traffic) change(edit func()) {
	t.net.mu.Lock()
	defer t.net.mu.Unlock()
	edit()
}

func (t *Traffic) pick() (a *account, isNew bool) {
	n := t.net
	n.mu.Lock()
	defer n.mu.Unlock()
	if i := n.rng.Float64() * (t.spread + float64(len(t.history))); i < float64(len(t.history)) {
		a = t.history[int(i)]
	}
	if isNew = a == nil || a.deleted; isNew {
		a = &account{number: len(n.accounts), home: n.pickHost()}
		n.accounts = append(n.accounts, a)
	}
	t.history = append(t.history, a)
	return a, isNew
}

// pickHost finds a host for a further account.
func (n *Network) pickHost() *host {
	for {
		at := n.rng.Float64()
		i := slices.IndexFunc(n.hosts, func(h *host) bool { at -= h.share; return at < 0 })
		if i >= 0 && n.hosts[i].seen < n.hosts[i].accounts {
			n.hosts[i].seen++
			return n.hosts[i]
		}
	}
}

// atRest reports whether an account could leave now. That takes a person
// minutes, in which the account writes nothing.
func (t *Traffic) atRest(a *account) (rests bool) {
	t.change(func() { rests = a.home.large && a.known && a.waiting == 0 })
	return rests
}

func (t *Traffic) migrate(a *account) {
	former := a.home
	t.change(func() {
		a.former, a.home, a.shownAt, a.known = former, t.net.hosts[t.net.independents()], time.Now().Add(directoryLag), false
	})
	t.announce(a)
	farewell := t.status(a, api.StatusDeactivated)
	time.AfterFunc(2*directoryLag, func() { former.Emit(farewell) })
}

func (t *Traffic) announce(a *account) {
	t.identify(a)
	t.publish(a, t.status(a, ""))
}

func (t *Traffic) now() string { return t.clock.Next().Time().Format(syntax.AtprotoDatetimeLayout) }

func (t *Traffic) status(a *account, status string) simnet.Event {
	e := &atproto.SyncSubscribeRepos_Account{Did: string(t.net.load.DID(a.number)), Time: t.now(), Active: status == ""}
	if !e.Active {
		e.Status = &status
	}
	return simnet.Event{Account: e}
}

func (t *Traffic) publish(a *account, e simnet.Event) {
	t.net.Truth.Emit(e)
	a.home.Emit(e)
}

// identify strips the handle in the truth, as Bluesky's relay does.
func (t *Traffic) identify(a *account) {
	e := atproto.SyncSubscribeRepos_Identity{Did: string(t.net.load.DID(a.number)), Time: t.now()}
	t.net.Truth.Emit(simnet.Event{Identity: &e})
	named := e
	named.Handle = new(a.handle())
	a.home.Emit(simnet.Event{Identity: &named})
}

func (t *Traffic) commit(a *account, due time.Time) {
	rev := t.clock.Next()
	if a.home == t.net.bridge {
		t.counter++
		rev = syntax.NewTID(t.counter, 0)
	}
	build, chance, isBatch := t.net.load.Sign(a.number, rev), t.net.rng.Float64(), t.net.rng.Float64() < batches
	t.change(func() {
		a.waiting++
		t.waiting[commitID{t.net.load.DID(a.number), rev}] = Commit{due, a.known, a}
	})
	encode := func(seq int64) []byte {
		e := build()
		if isBatch {
			e = asBatch(e)
		}
		if chance < hugeFrames {
			pad(e, 795_000)
		} else if chance < longFrames {
			pad(e, 4500)
		}
		return e.Encode(seq)
	}
	t.net.Truth.EmitLazily(encode)
	a.home.EmitLazily(encode)
}

// asBatch creates the record as a draft and then updates it, as applyWrites lists that.
func asBatch(e simnet.Event) simnet.Event {
	return e.Edit(func(c *atproto.SyncSubscribeRepos_Commit) {
		update := *c.Ops[0]
		update.Action, c.Ops[0].Cid = "update", new(c.Commit) // any CID that is not the record's
		c.Ops = append(c.Ops, &update)
	})
}

// pad adds a block, which costs a relay what a longer record or proof would.
func pad(e simnet.Event, size int) {
	data := make([]byte, size)
	var seed [32]byte
	copy(seed[:], e.Commit.Rev)
	_, _ = rand.NewChaCha8(seed).Read(data)
	id := car.Sum(data)
	e.Commit.Blocks = append(e.Commit.Blocks, car.Encode(id, car.Block{CID: id, Data: data})[len(car.Encode(id)):]...)
}

// forge has the liar send a commit in an account's name, signed with another key.
func (t *Traffic) forge(victim *account) {
	t.net.liar.Emit(t.net.load.Forge(victim.number))
}

// Passed notes that the relay has passed a commit. It returns false if no
// honest host sent it, or if it has passed before.
func (t *Traffic) Passed(did syntax.DID, rev syntax.TID) (c Commit, ok bool) {
	t.change(func() {
		if c, ok = t.waiting[commitID{did, rev}]; ok {
			delete(t.waiting, commitID{did, rev})
			c.account.known = true
			c.account.waiting--
		}
	})
	return c, ok
}

// Counts returns how many accounts have been active, and how many commits the relay has yet to pass.
func (t *Traffic) Counts() (accounts, waiting int) {
	t.change(func() { accounts, waiting = len(t.net.accounts), len(t.waiting) })
	return accounts, waiting
}
