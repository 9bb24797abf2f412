package e2e_test

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

var (
	simSeed   = flag.Uint64("sim.seed", 1, "the seed of TestSimulation")
	simRounds = flag.Int("sim.rounds", 12, "how many rounds TestSimulation runs")
)

const resettingHosts = 40

// simulation plays faults on a network, and records what a relay should make of it.
type simulation struct {
	*server
	rng      *rand.Rand
	net      *simnet.Network
	hosts    []*simnet.Host
	accounts []*simnet.Account
	want     []simnet.Event
	// unsettled holds the accounts that have written since the relay last caught up.
	unsettled map[*simnet.Account]bool
	played    map[string]int
}

func (s *simulation) publish(a *simnet.Account, events ...simnet.Event) {
	a.Publish(events...)
	s.want, s.unsettled[a] = append(s.want, events...), true
}

// pick returns an account with the given status.
func (s *simulation) pick(status string) *simnet.Account {
	for _, i := range s.rng.Perm(len(s.accounts)) {
		if s.accounts[i].Status() == status {
			return s.accounts[i]
		}
	}
	return nil
}

func (s *simulation) host() *simnet.Host { return s.hosts[s.rng.IntN(len(s.hosts))] }

func (s *simulation) join(h *simnet.Host) {
	a, joined := h.Join(simnet.Style{P256: s.rng.IntN(5) == 0, LegacyKey: s.rng.IntN(5) == 0})
	s.accounts, s.want, s.unsettled[a] = append(s.accounts, a), append(s.want, joined...), true
}

func (s *simulation) write(a *simnet.Account) simnet.Event {
	var writes []simnet.Write
	records := a.Records()
	for _, key := range s.rng.Perm(12)[:1+s.rng.IntN(3)] {
		if path := fmt.Sprint("com.example.thing/", key); records[path] != "" && s.rng.IntN(2) == 0 {
			writes = append(writes, simnet.Delete(path))
		} else {
			writes = append(writes, simnet.Put(path, fmt.Sprint(s.rng.Uint64())))
		}
	}
	return a.Commit(writes...)
}

// upheavals change what past events are judged by, or erase them. No relay can
// pass events that it had not read by then, so they open a round, when it has caught up.
func (s *simulation) upheavals() map[string]func(*simnet.Account) {
	return map[string]func(*simnet.Account){
		"rotation": func(a *simnet.Account) {
			old := a.RotateKey()
			if s.rng.IntN(2) == 0 {
				s.publish(a, a.Identity())
			}
			s.publish(a, s.write(a))
			a.Publish(a.Forge(old, ""))
		},
		"migration": func(a *simnet.Account) {
			if from, to := a.Home(), s.host(); from != to && !s.resetting(to) {
				a.Move(to)
				a.RotateKey()
				from.Emit(a.Claim("deactivated"))
				s.publish(a, a.Identity(), a.SetStatus(""), s.write(a))
			}
		},
	}
}

// resetting reports whether a host is among those that may lose their sequence.
// Accounts do not move there, so no reset can erase the start of a migration.
func (s *simulation) resetting(h *simnet.Host) bool {
	return slices.Contains(s.hosts[:resettingHosts], h)
}

func (s *simulation) mishaps() map[string]func(*simnet.Account) {
	return map[string]func(*simnet.Account){
		"disconnect":  func(a *simnet.Account) { a.Home().Disconnect() },
		"forgery":     func(a *simnet.Account) { a.Publish(a.Forge(s.net.NewKey(plain), "")) },
		"new account": func(*simnet.Account) { s.join(s.host()) },
		"gap": func(a *simnet.Account) {
			s.write(a)
			s.publish(a, s.write(a))
		},
		"repeat": func(a *simnet.Account) {
			e := s.write(a)
			s.publish(a, e)
			a.Publish(e)
		},
		"status": func(a *simnet.Account) {
			if inactive := s.pick("deactivated"); inactive != nil && s.rng.IntN(2) == 0 {
				s.publish(inactive, inactive.SetStatus(""), inactive.Sync())
			} else {
				s.publish(a, a.SetStatus([]string{"deactivated", "deactivated", "deleted"}[s.rng.IntN(3)]))
			}
		},
	}
}

func (s *simulation) playOne(faults map[string]func(*simnet.Account), a *simnet.Account) {
	names := slices.Sorted(maps.Keys(faults))
	name := names[s.rng.IntN(len(names))]
	s.played[name]++
	faults[name](a)
}

func (s *simulation) round(n int) {
	for _, i := range s.rng.Perm(resettingHosts)[:2] { // distinct: a second reset would erase the first one's events
		h := s.hosts[i]
		h.Reset(0)
		s.played["reset"]++
		for range 1 + s.rng.IntN(4) { // sometimes enough to cover the old cursor
			s.join(h)
		}
	}
	for range 6 {
		if a := s.pick(""); !s.unsettled[a] {
			s.playOne(s.upheavals(), a)
		}
	}
	if n%3 == 1 {
		s.played["PLC outage"]++
		s.net.PLC.Refuse("", []int{http.StatusTooManyRequests, http.StatusBadGateway}[s.rng.IntN(2)])
	}
	killAt, reloadAt := s.rng.IntN(600), s.rng.IntN(600)
	for i := range 400 {
		if a := s.pick(""); s.rng.IntN(10) == 0 {
			s.playOne(s.mishaps(), a)
		} else {
			s.publish(a, s.write(a))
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
	s.net.PLC.Intercept(nil)
}

func (s *simulation) settle(consumer *follower) {
	consumer.expect(s.want)
	seqs := map[string]int64{}
	for _, h := range s.hosts {
		seqs[h.Name()] = h.Seq()
	}
	testclient.Eventually(s.T, "every host has been read", func() bool {
		return !slices.ContainsFunc(testclient.Get[[]api.Source](s.Client, "/admin/firehose/sources"), func(source api.Source) bool {
			return source.Cursor == nil || *source.Cursor != seqs[source.Host]
		})
	})
	// A dropped event leaves no trace in the log, so only a checkpoint keeps a
	// kill from reading it again, perhaps after the account has moved back.
	s.Admin("GET", "/db/backup", "")
	clear(s.unsettled)
}

// TestSimulation checks a relay and its index against the simulator's own
// record. Run it for longer with -sim.rounds, and vary it with -sim.seed.
func TestSimulation(t *testing.T) {
	s := &simulation{rng: rand.New(rand.NewPCG(*simSeed, 0)), net: simnet.New(*simSeed), unsettled: map[*simnet.Account]bool{}, played: map[string]int{}}
	t.Cleanup(s.net.Close)
	for i := range 200 {
		h := s.net.NewPDS()
		h.SetQuirks(simnet.Quirks{Inclusive: i%3 == 0})
		s.hosts = append(s.hosts, h)
		s.join(h)
	}
	s.server = run(t, simulated(s.net, pds(s.hosts...), "index {", "mode full", "}"))
	consumer := follow(s.Client, 0)
	s.settle(consumer)

	replicas := make([]testclient.Replica, 4)
	for n := range *simRounds {
		s.round(n)
		replicas[s.rng.IntN(len(replicas))].CatchUp(s.Client) // while the index is still at work
		s.settle(consumer)
	}
	t.Logf("%d events of %d accounts, with %v", len(s.want), len(s.accounts), s.played)
	requireSame(t, consumer.seen(), s.Firehose("cursor=0").Await(len(s.want)))

	s.AwaitIndexed(s.accounts...)
	testclient.Eventually(t, "the index is at rest", func() bool { ix := s.Stats().Index; return ix.Queued == 0 && ix.Lag == 0 })
	for _, replica := range append(replicas, testclient.Replica{}) {
		replica.CatchUp(s.Client)
		replica.Require(t, s.accounts...)
	}
}
