package e2e_test

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

var (
	simSeed   = flag.Uint64("sim.seed", 1, "the first seed of TestSimulation")
	simSeeds  = flag.Uint64("sim.seeds", 1, "how many seeds TestSimulation runs, as many at once as -parallel says")
	simRounds = flag.Int("sim.rounds", 12, "how many rounds TestSimulation runs")
)

const (
	// Of the hosts, the first may lose their sequence, and the last are heard of only through relays.
	simHosts, resettingHosts, unreadHosts = 200, 40, 30
	// A lag stays under the second for which a silent source is waited for where nothing shows a gap.
	maxSourceLag, maxPLCLag = 600 * time.Millisecond, 3 * time.Second
)

// simulation plays faults on a network, never waiting for the server, and records what that should make of it.
type simulation struct {
	*server
	rng           *rand.Rand
	net           *simnet.Network
	plc           *laggingPLC
	hosts, relays []*outlet
	byHost        map[*simnet.Host]*outlet
	lives         []*life
	byDID         sync.Map
	// faithful stops the omissions.
	faithful bool
	played   map[string]int
	// options lacks the index.
	options []string
}

func (s *simulation) outlets() []*outlet { return slices.Concat(s.hosts, s.relays) }

// publish gives events to the account's host and to the relays.
func (s *simulation) publish(l *life, events ...simnet.Event) {
	for _, event := range events {
		f := event.Frame()
		e := &entry{key: simnet.Key(f), kind: f.Kind, rev: f.Rev, excused: l.heldBy.Load() != nil}
		for _, o := range append(slices.Clone(s.relays), s.byHost[l.Home()]) {
			// The relay with a window carries half of the accounts, and sources are faithful to a quarter.
			switch share := shard.KeyOf(l.DID) % 4; {
			case o.isRelay && o.windowed && share < 2:
			case o == l.heldBy.Load() || share > 0 && !s.faithful && s.rng.Float64() < o.omits:
				e.patchy = true
			default:
				e.deliveries = append(e.deliveries, o.send(event))
			}
		}
		l.entries = append(l.entries, e)
	}
}

// pick returns an account with the given status, or nil.
func (s *simulation) pick(statuses ...string) *life {
	for i, from := 0, s.rng.IntN(len(s.lives)); i < len(s.lives); i++ {
		if l := s.lives[(from+i)%len(s.lives)]; slices.Contains(statuses, l.Status()) {
			return l
		}
	}
	return nil
}

func (s *simulation) host() *outlet { return s.hosts[s.rng.IntN(len(s.hosts))] }

func (s *simulation) within(most time.Duration) time.Duration {
	return time.Duration(s.rng.Int64N(int64(most)))
}

func (s *simulation) join(h *outlet) {
	l := &life{Account: s.net.NewAccount(h.Host, simnet.Style{P256: s.rng.IntN(5) == 0, LegacyKey: s.rng.IntN(5) == 0})}
	s.lives = append(s.lives, l)
	s.byDID.Store(string(l.DID), l)
	s.publish(l, l.Identity(), l.SetStatus(""), l.Commit(), l.Sync())
}

func (s *simulation) write(l *life) simnet.Event {
	var writes []simnet.Write
	records := l.Records()
	for _, key := range s.rng.Perm(12)[:1+s.rng.IntN(3)] {
		if path := fmt.Sprint(simCollection, "/", key); records[path] != "" && s.rng.IntN(2) == 0 {
			writes = append(writes, simnet.Delete(path))
		} else {
			n := s.rng.Uint64()
			writes = append(writes, simnet.Refer(path, simSubject(n), fmt.Sprint(n)))
		}
	}
	return l.Commit(writes...)
}

// upheavals change what events are judged by, some seconds before the directory shows it.
func (s *simulation) upheavals() map[string]func(*life) {
	return map[string]func(*life){
		"rotation": func(l *life) {
			l.excuse()
			old := l.RotateKey()
			if s.rng.IntN(2) == 0 {
				s.publish(l, l.Identity())
			}
			// Until a commit shows the new key, the old one is as good as the directory says.
			s.faithful = true
			s.publish(l, s.write(l))
			s.faithful = false
			s.byHost[l.Home()].send(l.Forge(old, ""))
		},
		"migration": func(l *life) {
			from, to := s.byHost[l.Home()], s.host()
			if from == to {
				return
			}
			for _, e := range l.entries {
				for _, d := range e.deliveries {
					d.void = d.void || d.outlet == from && !d.judged
				}
			}
			if l.Move(to.Host); s.rng.IntN(2) == 0 {
				l.excuse()
				l.RotateKey()
			}
			s.publish(l, l.Identity(), l.SetStatus(""), s.write(l))
			from.send(l.Claim(api.StatusDeactivated))
			l.meddled = true
		},
	}
}

func (s *simulation) mishaps() map[string]func(*life) {
	return map[string]func(*life){
		"disconnect":  func(l *life) { l.Home().Disconnect() },
		"forgery":     func(l *life) { s.byHost[l.Home()].send(l.Forge(s.net.NewKey(plain), "")) },
		"new account": func(*life) { s.join(s.host()) },
		"gap": func(l *life) {
			f := s.write(l).Frame()
			l.entries = append(l.entries, &entry{key: simnet.Key(f), kind: f.Kind, rev: f.Rev, patchy: true})
			s.publish(l, s.write(l))
		},
		"repeat": func(l *life) {
			e := s.write(l)
			s.publish(l, e)
			s.byHost[l.Home()].send(e)
		},
		"status": func(l *life) {
			if away := s.pick(api.StatusDeactivated, api.StatusTakenDown); away != nil && s.rng.IntN(2) == 0 {
				s.publish(away, away.SetStatus(""), away.Sync())
				return
			}
			status := []string{api.StatusDeactivated, api.StatusDeactivated, api.StatusTakenDown, api.StatusDeleted}[s.rng.IntN(4)]
			// From a source that has left something out, this may overtake what is missing.
			if s.publish(l, l.SetStatus(status)); !l.whole() {
				l.excuse()
			}
		},
	}
}

// moderate has a relay take an account down, or restore one.
func (s *simulation) moderate() {
	if i := slices.IndexFunc(s.lives, func(l *life) bool { return l.heldBy.Load() != nil }); i >= 0 && s.rng.IntN(2) == 0 {
		s.restore(s.lives[i])
	} else if l := s.pick(""); l.heldBy.Load() == nil {
		relay := s.relays[s.rng.IntN(2)]
		l.excuse()
		l.meddled = true
		l.heldBy.Store(relay)
		relay.send(l.Claim(api.StatusTakenDown))
		s.played["relay's takedown"]++
	}
}

func (s *simulation) restore(l *life) {
	if relay := l.heldBy.Swap(nil); relay != nil {
		relay.send(l.Claim(l.Status()))
	}
}

func (s *simulation) playOne(faults map[string]func(*life), l *life) {
	names := slices.Sorted(maps.Keys(faults))
	name := names[s.rng.IntN(len(names))]
	s.played[name]++
	faults[name](l)
}

// cursors returns how far the server has finished each source, by host.
func (s *simulation) cursors() map[string]int64 {
	cursors := map[string]int64{}
	for _, source := range testclient.Get[[]api.Source](s.Client, "/admin/firehose/sources") {
		cursors[source.Host] = *cmp.Or(source.Cursor, new(int64))
	}
	return cursors
}

func (s *simulation) round(n int) {
	cursors := s.cursors()
	s.Admin("GET", "/db/backup", "") // its checkpoint keeps a kill from going back on them
	for _, o := range s.outlets() {
		o.noteCursor(cursors[o.Name()])
		o.setLag(s.within(maxSourceLag))
	}
	if n%3 == 1 {
		s.played["PLC outage"]++
		s.plc.outage.Store([]int32{http.StatusTooManyRequests, http.StatusBadGateway}[s.rng.IntN(2)])
	}
	killAt, reloadAt := s.rng.IntN(1200), s.rng.IntN(1200)
	for i := range 400 {
		switch l, dice := s.pick(""), s.rng.IntN(400); {
		case dice < 2:
			h := s.hosts[s.rng.IntN(resettingHosts)]
			h.reset()
			s.played["reset"]++
			for range 1 + s.rng.IntN(4) { // sometimes enough to cover the old cursor
				s.join(h)
			}
		case dice < 4:
			s.moderate()
		case dice < 10:
			if _, lags := s.plc.lagsFor(l.DID); !lags {
				s.plc.freeze(l.DID, s.within(maxPLCLag))
				s.playOne(s.upheavals(), l)
			}
		case dice < 50:
			s.playOne(s.mishaps(), l)
		default:
			s.publish(l, s.write(l))
		}
		if time.Sleep(time.Millisecond); i == killAt {
			s.played["kill"]++
			s.crash()
		}
		if i == reloadAt {
			s.played["reload"]++
			require.NoError(s.T, s.Reload())
		}
	}
	s.plc.outage.Store(0)
}

// eventually is patient enough for gap_wait, and for a machine that runs several seeds at once.
func (s *simulation) eventually(complaint func() string) {
	s.T.Helper()
	for deadline := time.Now().Add(6 * testclient.Patience); ; time.Sleep(250 * time.Millisecond) {
		problem := complaint()
		if problem == "" {
			return
		}
		require.True(s.T, time.Now().Before(deadline), problem)
	}
}

// settle ends the omissions, has every source pass the present moment, and waits until all is judged.
func (s *simulation) settle() {
	s.faithful = true
	for _, h := range s.hosts {
		s.join(h)
	}
	for _, o := range s.outlets() {
		o.emitDue(time.Now().Add(time.Hour))
	}
	s.eventually(func() string {
		cursors := s.cursors()
		for _, o := range s.outlets() {
			if o.read && cursors[o.Name()] != o.Seq() {
				return fmt.Sprintf("%s is read to %d of %d", o.Name(), cursors[o.Name()], o.Seq())
			}
		}
		return ""
	})
}

func (s *simulation) awaitStatuses() {
	s.T.Helper()
	for _, l := range s.lives {
		s.eventually(func() string {
			if shown := s.Repo(l.DID); !l.statusAgrees(shown) {
				return fmt.Sprintf("%s has status %q:\n%s", l.DID, l.Status(), l.describe(nil, shown))
			}
			return ""
		})
	}
}

func newSimulation(t *testing.T, seed uint64) *simulation {
	s := &simulation{rng: rand.New(rand.NewPCG(seed, 0)), net: simnet.New(seed), byHost: map[*simnet.Host]*outlet{}, played: map[string]int{}}
	t.Cleanup(s.net.Close)
	s.plc = newLaggingPLC(t, s.net)
	options := []string{"gap_wait 30s"}
	for i := range simHosts {
		h := &outlet{Host: s.net.NewPDS(), read: i < simHosts-unreadHosts, windowed: i >= resettingHosts && i%10 == 0, omits: 0.05}
		h.SetQuirks(simnet.Quirks{Inclusive: i%3 == 0, Window: 4 * one(h.windowed)})
		if s.hosts, s.byHost[h.Host] = append(s.hosts, h), h; h.read {
			options = append(options, pds(h.Host))
		}
	}
	for i, omits := range []float64{0.03, 0.2, 0.1} {
		relay := &outlet{Host: s.net.NewRelay(), isRelay: true, read: true, windowed: i == 2, omits: omits}
		relay.SetQuirks(simnet.Quirks{Inclusive: i == 1, Silent: i == 2, Window: 40 * one(relay.windowed)})
		relay.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
			l, asked := s.byDID.Load(r.URL.Query().Get("did"))
			if asked {
				simnet.Reply(w, http.StatusOK, api.RepoStatus{DID: string(l.(*life).DID), Active: l.(*life).Status() == "" && l.(*life).heldBy.Load() != relay})
			}
			return asked
		})
		s.relays = append(s.relays, relay)
	}
	s.options = simulated(s.net, options...)
	s.server = run(t, s.withIndex("backlinks"))
	for _, relay := range s.relays {
		s.Admin("POST", "/firehose/sources", `{"url": %q, "cursor": 0}`, relay.URL())
	}
	group, outlets := task.NewGroup(t.Context(), zap.NewNop()), s.outlets()
	t.Cleanup(group.Stop)
	group.Every(5*time.Millisecond, func(context.Context) {
		for _, o := range outlets {
			o.emitDue(time.Now())
		}
	})
	return s
}

// TestSimulation checks a relay and its index against the simulator's own
// record. Run it for longer with -sim.rounds, and vary it with -sim.seed and -sim.seeds.
func TestSimulation(t *testing.T) {
	for seed := *simSeed; seed < *simSeed+*simSeeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			newSimulation(t, seed).play(t)
		})
	}
}

func (s *simulation) play(t *testing.T) {
	consumer, replicas := follow(s.Client, 0), make([]testclient.Replica, 4)
	for _, h := range s.hosts {
		s.join(h)
	}
	for n := range *simRounds {
		if s.round(n); n == *simRounds/2 {
			s.rebuildLinks()
		}
		replicas[s.rng.IntN(len(replicas))].CatchUp(s.Client) // while the index is still at work
	}

	// A status that no source has carried for sure cannot be known.
	s.faithful = true
	for _, l := range s.lives {
		for _, e := range slices.Backward(l.entries) {
			if e.kind == firehose.Account {
				if !e.assured() {
					s.publish(l, l.SetStatus(l.Status()))
				}
				break
			}
		}
	}
	s.settle()
	s.awaitStatuses()
	// A last commit shows whatever is missing before it.
	var accounts []*simnet.Account
	for _, l := range s.lives {
		if s.restore(l); l.Status() == "" {
			s.publish(l, s.write(l))
		}
		accounts = append(accounts, l.Account)
	}
	s.settle()
	s.awaitStatuses()

	s.AwaitIndexed(accounts...)
	testclient.Eventually(t, "the index is at rest", func() bool { ix := s.Stats().Index; return ix.Queued == 0 && ix.Lag == 0 })
	s.checkLinks(accounts)
	for _, replica := range append(replicas, testclient.Replica{}) {
		// A server that is short of CPU may seem to have sent all. What it has passed over, no further read brings.
		for range 3 {
			replica.CatchUp(s.Client)
		}
		replica.Require(t, accounts...)
	}

	var frames []*firehose.Frame
	testclient.Eventually(t, "the consumer has it all", func() bool {
		frames = testclient.Parse(t, consumer.seen())
		return frames[len(frames)-1].Seq == s.Stats().Log.HeadSeq
	})
	requireSame(t, consumer.seen()[:len(frames)], s.Firehose("cursor=0").Await(len(frames))[:len(frames)])
	out := map[syntax.DID][]*firehose.Frame{}
	for _, f := range frames {
		out[f.DID] = append(out[f.DID], f)
	}
	var sum tally
	for _, l := range s.lives {
		l.check(t, out[l.DID], s.Repo(l.DID), &sum)
	}
	t.Logf("%+v of %d accounts, with %v", sum, len(s.lives), s.played)
	require.Greater(t, sum.Required, sum.Commits/2, "the oracle excuses too much to show anything")
}
