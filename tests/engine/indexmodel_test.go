package engine_test

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// witness is a consumer of /stream that also remembers what each id named.
type witness struct {
	testclient.Replica
	named map[int64]string
}

func (w *witness) saw(t *testing.T, messages [][]byte) {
	t.Helper()
	if w.Apply(t, messages); w.named == nil {
		w.named = map[int64]string{}
	}
	for _, message := range messages {
		w.named[testclient.Decode[testclient.Change](t, message).ID] = string(message)
	}
}

// wholeStream returns the index's stream from an id on.
func wholeStream(n *node, after int64) (all [][]byte) {
	ix, _ := n.engine.Load().Index()
	for {
		events, last, err := ix.Events(after, 1<<20)
		require.NoError(n.T, err)
		if all = append(all, events...); last == after {
			return all
		}
		after = last
	}
}

// confirm requires that no id has changed its meaning, and that no key has two events.
func (w *witness) confirm(t *testing.T, n *node) {
	t.Helper()
	head := n.Stats().Index.HeadID
	require.GreaterOrEqual(t, head, w.LastID)
	keys := map[string]bool{}
	for _, message := range wholeStream(n, 0) {
		c := testclient.Decode[testclient.Change](t, message)
		if was, seen := w.named[c.ID]; seen {
			require.Equal(t, was, string(message))
		}
		if c.ID > head {
			continue // it may replace one that an earlier call has read
		}
		key := fmt.Sprint(c.Type, c.Identity.DID, c.Account.DID, c.Record.DID, c.Record.Collection, "/", c.Record.RKey)
		require.False(t, keys[key], key)
		keys[key] = true
	}
}

// shuffled are the subjects of shuffle's records.
var shuffled = []string{hitPost, otherPage, "did:web:third.test"}

// shuffle commits a few changes among a few keys and values, so that they and whole trees recur.
func shuffle(rng *rand.Rand, a *simnet.Account) simnet.Event {
	var writes []simnet.Write
	has := a.Records()
	for _, i := range rng.Perm(12)[:1+rng.IntN(3)] {
		path := fmt.Sprintf("%s/%d", []string{things, things + ".sub", signal}[i%3], i/3)
		if has[path] != "" && rng.IntN(2) == 0 {
			writes = append(writes, simnet.Delete(path))
		} else {
			writes = append(writes, simnet.Refer(path, shuffled[rng.IntN(3)], ""))
		}
	}
	return a.Commit(writes...)
}

// The accounts are the model. Commits go missing, exports are older than what
// the firehose has shown by the time they arrive, and the server crashes.
func TestIndexFollowsItsModelThroughCrashes(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			net, rng := network(t), rand.New(rand.NewPCG(seed, 0))
			host := net.NewPDS()
			accounts := []*simnet.Account{withRecords(host, net, things, 5), withRecords(host, net, signal, 1), withRecords(host, net, things, 40)}
			onGetRepo(host, func(w http.ResponseWriter, r *http.Request) bool {
				for _, a := range accounts {
					if r.URL.Query().Get("did") == string(a.DID) {
						export := a.CAR()
						time.Sleep(40 * time.Millisecond)
						_, _ = w.Write(export)
					}
				}
				return true
			})
			n := start(t, net, pds(host), indexing(everything), backlinks)
			var w witness
			for range 150 {
				a := accounts[rng.IntN(len(accounts))]
				switch chance := rng.IntN(100); {
				case chance < 55:
					a.Publish(shuffle(rng, a))
					time.Sleep(10 * time.Millisecond)
				case chance < 65:
					shuffle(rng, a)
				case chance < 70:
					a.Publish(shuffle(rng, a).Edit(func(c *commit) { c.PrevData = nil }))
				case chance < 74:
					a.Publish(a.SetStatus("deactivated"), a.SetStatus(""))
				case chance < 78:
					n.Admin("POST", "/repos/resync", `{"did": %q}`, a.DID)
				case chance < 96:
					w.saw(t, wholeStream(n, w.LastID))
				default:
					n = start(t, net, pds(host), indexing(everything), backlinks, in(n.crash()))
					w.confirm(t, n)
				}
			}
			records := 0
			for _, a := range accounts {
				a.Publish(a.Post("last"))
				records += len(a.Records())
			}
			awaitIndexCaughtUp(n, host)
			for _, a := range accounts {
				n.awaitState(a, "synced")
			}
			n.AwaitIndexed(accounts...)
			w.confirm(t, n)
			w.saw(t, wholeStream(n, w.LastID))
			w.Require(t, accounts...)
			require.Equal(t, int64(records), n.Stats().Index.Records)
			for _, subject := range shuffled {
				for _, collection := range []string{things, things + ".sub", signal} {
					require.Equal(t, testclient.Referrers(t, subject, collection, accounts...), n.Backlinks(subject, collection+":subject.uri"))
				}
			}
		})
	}
}

// TestKillKeepsTheIDsThatWereSeen runs its server in a process of its own, and kills it during a backfill.
func TestKillKeepsTheIDsThatWereSeen(t *testing.T) {
	const child = "HYDRANT_TEST_SERVER"
	if args := strings.Split(os.Getenv(child), "\n"); len(args) == 3 {
		n := start(t, serialNetwork(t), in(args[0]), indexing(everything), func(s *setup) {
			s.PLC, s.Sources.Named = []endpoint.Endpoint{address(args[1])}, []ingest.Named{{Endpoint: address(args[2]), Kind: ingest.PDS}}
			s.timing.Tick = time.Second
		})
		fmt.Println(n.Base)
		_, _ = os.Stdin.Read(make([]byte, 1)) // ends with the parent
		return
	}
	net, dir := network(t), t.TempDir()
	host := net.NewPDS()
	var (
		w        witness
		accounts []*simnet.Account
	)
	for range 3 {
		server := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		server.Env = append(os.Environ(), child+"="+dir+"\n"+net.PLC.URL()+"\n"+host.URL(), "TMPDIR="+t.TempDir())
		_, err := server.StdinPipe()
		require.NoError(t, err)
		out, err := server.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, server.Start())
		base, err := bufio.NewReader(out).ReadString('\n')
		require.NoError(t, err)

		feed := (&testclient.Client{T: t, Base: strings.TrimSpace(base)}).Listen(fmt.Sprint("/stream?cursor=", w.LastID))
		for range 8 {
			accounts = append(accounts, withRecords(host, net, things, 100))
		}
		for _, a := range accounts {
			a.Publish(a.Post("live"))
		}
		feed.Await(200)
		require.NoError(t, server.Process.Kill())
		require.Error(t, server.Wait())
		w.saw(t, feed.Messages())
	}
	n := start(t, net, in(dir), pds(host), indexing(everything))
	n.AwaitIndexed(accounts...)
	w.confirm(t, n)
	w.saw(t, wholeStream(n, w.LastID))
	w.Require(t, accounts...)
}
