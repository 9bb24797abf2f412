package engine_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// requireRetired gives the directory's lag time to pass, and then sends a commit signed with a replaced key.
func requireRetired(t *testing.T, n *node, a *simnet.Account, forged simnet.Event) {
	time.Sleep(4 * n.engine.Load().Resolver.Lag())
	a.Publish(forged)
	n.AwaitRead(a.Home())
	require.Equal(t, int64(1), n.Stats().Rejected["bad_signature"], "a commit signed with the replaced key has passed")
}

// A stolen key is replaced, and that is announced just before the directory shows it.
func TestRotationAheadOfTheDirectoryRetiresTheKey(t *testing.T) {
	t.Parallel()
	for name, earlier := range map[string]int{"the first #identity seen": 0, "the second": 1, "soon after one that changed nothing": 2} {
		t.Run(name, func(t *testing.T) {
			net := network(t)
			host := net.NewPDS()
			a, n := net.NewAccount(host, plain), start(t, net, pds(host))
			n.AwaitConnected(1)
			out := n.expecting()
			out.passes(host, a.Commit())
			for range earlier {
				out.passes(host, a.Identity())
			}
			time.Sleep(3 * n.engine.Load().Resolver.Lag())

			stale, lookups := lagging(n, a), make(chan struct{}, 1)
			lookups <- struct{}{}
			net.PLC.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
				select {
				case <-lookups:
					stale(w, r)
					return true
				default:
					return false
				}
			})
			old := a.RotateKey()
			out.passes(host, a.Identity())
			requireRetired(t, n, a, a.Forge(old, ""))
		})
	}
}

// A host's clock counts whole seconds, and a rotation follows another change within one.
func TestRotationInTheSameSecondRetiresTheKey(t *testing.T) {
	n, a, out := relayOf(t)
	a.Rename("renamed.sim.test")
	first := a.Identity()
	first.Identity.Time = time.Now().UTC().Format(time.RFC3339)
	out.passes(a.Home(), first)
	old, second := a.RotateKey(), a.Identity()
	second.Identity.Time = first.Identity.Time
	a.Publish(second)
	requireRetired(t, n, a, a.Forge(old, ""))
}

// plc LOCAL-REPLICA PRIMARY: the replica has the old key, and the primary answers 429 for a moment.
func TestStaleReplicaBesideABusyPrimaryLosesNothing(t *testing.T) {
	n, a, out := relayOf(t)
	replica := simnet.Serve(lagging(n, a))
	t.Cleanup(replica.Close)
	n.reload(pds(a.Home()), func(s *setup) { s.PLC = append([]endpoint.Endpoint{address(replica.URL())}, s.PLC...) })
	n.net.PLC.Refuse("", http.StatusTooManyRequests)
	a.RotateKey()
	post := a.Post("new key")
	a.Publish(post)
	time.Sleep(4 * n.engine.Load().Resolver.Lag())
	n.net.PLC.Intercept(nil)
	n.AwaitRead(a.Home())
	require.Zero(t, n.Stats().Rejected["bad_signature"])
	out.also(post)
}
