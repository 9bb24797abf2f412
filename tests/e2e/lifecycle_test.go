package e2e_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/websocket"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func TestReloadValidateAndShutdown(t *testing.T) {
	sim := network(t)
	hosts, accounts, events := populate(sim, 2, 1)
	first := simulated(sim, pds(hosts[0]))
	s := run(t, first)
	feed := s.Firehose("cursor=0")
	feed.Expect(events[:4])

	out, err := s.Command("validate").CombinedOutput()
	require.NoError(t, err, "%s", out)

	rival := newServer(t, s.Binary)
	require.NoError(t, rival.Configure(process.OpenAdmin, simulated(sim, "data_dir "+s.DataDir())...))
	require.ErrorContains(t, rival.Start(), "is locked by another process")
	out, err = s.Command("hydrant", "compact").CombinedOutput()
	require.Error(t, err)
	require.Contains(t, string(out), "is locked by another process")

	// Apps start in random order, so several tries cover a failure before and after ours.
	both := simulated(sim, pds(hosts...))
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer taken.Close()
	require.NoError(t, s.Configure(process.OpenAdmin+"\n}\nhttp://"+taken.Addr().String()+" {", both...))
	for range 8 {
		require.ErrorContains(t, s.Reload(), "address already in use")
	}
	require.Empty(t, hosts[1].Dials())

	require.NoError(t, s.Configure(process.OpenAdmin, both...))
	require.NoError(t, s.Reload())
	feed.Expect(events)
	post := accounts[0].Post("after the reload")
	hosts[0].Emit(post)
	feed.Expect(events, testclient.These(post))
	require.Len(t, hosts[0].Dials(), 1)

	control := &testclient.Client{T: t, Base: s.ControlURL()}
	control.Do("GET", "/metrics", "").Is(200, "caddy_hydrant_events_accepted_total 9\n", `caddy_hydrant_sources{status="active"} 2`,
		`caddy_hydrant_events_rejected_total{reason="bad_signature"} 0`)

	s.stop()
	require.Equal(t, websocket.CloseGoingAway, feed.AwaitClose().Code)
	out, err = s.Command("hydrant", "compact", s.DataDir()).CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.NoError(t, s.Start())
	require.Equal(t, post.Commit.Rev, s.Repo(accounts[0].DID).Rev)

	out, err = s.Command("hydrant", "tail", s.URL(), "--cursor", "9", "--limit", "1").Output()
	require.NoError(t, err)
	require.Contains(t, string(out), `{"type":"commit","seq":9,"did":"`+string(accounts[0].DID))
	require.Contains(t, string(out), `"record":{"text":"after the reload"`)
}

func TestShutdownIsNotHeldUp(t *testing.T) {
	sim := network(t)
	hosts, accounts, _ := populate(sim, 1, 1)
	s := run(t, simulated(sim, pds(hosts...), "index {", "mode full", "}"))
	_, err := s.Dial("/subscribe") // never read
	require.NoError(t, err)
	for i := range 30 {
		accounts[0].Publish(accounts[0].Post(strings.Repeat(fmt.Sprint(i%10), 900_000)))
	}
	testclient.Eventually(t, "the database is large", func() bool { return s.Stats().Index.Records == 30 })
	backup, err := http.Get(s.URL() + "/admin/db/backup") // never read
	require.NoError(t, err)
	defer backup.Body.Close()
	sim.PLC.Intercept(func(_ http.ResponseWriter, r *http.Request) bool { <-r.Context().Done(); return true })
	hosts[0].Join(plain)
	require.NoError(t, s.Reload())
	s.stop()
}

// Each of these directives wraps the response writer in its own way.
func TestStreamsBehindOtherDirectives(t *testing.T) {
	sim := network(t)
	hosts, _, events := populate(sim, 1, 1)
	options := "hydrant {\n" + strings.Join(simulated(sim, pds(hosts...)), "\n") + "\n}\n"
	s := run(t, simulated(sim))
	for _, c := range [][2]string{{"", ""}, {"", "log"}, {"metrics", ""}, {"", "encode gzip zstd"}, {"", "header -X-Unused"}} {
		require.NoError(t, s.Write(options+c[0], s.URL()+" {\n"+c[1]+"\nhydrant\nrespond \"next handler\"\n}"))
		require.NoError(t, s.Reload())
		s.With("Accept-Encoding", "gzip").Firehose("cursor=0").Expect(events)
		s.Do("GET", "/elsewhere", "").Is(200, "next handler")
		require.Contains(t, s.Do("GET", "/health", "").Is(200).Header.Get("Server"), "atproto-relay")
	}
}

func TestTenThousandWantedDIDs(t *testing.T) {
	sim := network(t)
	hosts, accounts, events := populate(sim, 1, 2)
	servers := regexp.MustCompile(`(?s)servers \{.*?\}`).Find(fixture.Read(t, fixture.Path("Caddyfile.example")))
	s := newServer(t, caddyBinary(t))
	require.NoError(t, s.Write(fmt.Sprintf("%s\nhydrant {\nplc %s\n%s\n}", servers, sim.PLC.URL(), pds(hosts...)), s.URL()+" {\nhydrant\n}"))
	require.NoError(t, s.Start())
	var query strings.Builder
	for i := range 9999 {
		fmt.Fprintf(&query, "wantedDids=did%%3Aplc%%3A%024d&", i)
	}
	s.Firehose(query.String() + "cursor=0&wantedDids=" + string(accounts[1].DID)).Expect(events[4:])
}

func TestCaddyEvents(t *testing.T) {
	sim := network(t)
	hosts, _, _ := populate(sim, 1, 3)
	s := newServer(t, caddyBinary(t))
	// The events app logs each event at debug level.
	require.NoError(t, s.Write(fmt.Sprintf("debug\nhydrant {\nplc %s\npds %s\nrate_tier default 50/0/0/0/2\n}", sim.PLC.URL(), hosts[0].URL()), s.URL()+" {\nhydrant\n}"))
	require.NoError(t, s.Start())
	for _, name := range []string{"hydrant_host_near_limit", "hydrant_host_throttled"} {
		testclient.Eventually(t, name+" is emitted", func() bool { return strings.Contains(s.Log(), `"name":"`+name+`"`) })
	}
}

func TestKillUnderLoad(t *testing.T) {
	sim, rng := network(t), rand.New(rand.NewPCG(9, 9))
	hosts, accounts, events := populate(sim, 4, 25)
	s := run(t, simulated(sim, pds(hosts...)))
	consumer, stop := follow(s.Client, 0), traffic(accounts, 1000)
	for i := range 20 {
		time.Sleep(time.Duration(rng.IntN(600)) * time.Millisecond)
		if i%4 == 1 {
			s.Admin("GET", "/db/backup", "") // forces a checkpoint, which short lives would never reach
		}
		s.Kill()
		if i%5 == 4 {
			tearLog(t, s.DataDir())
		}
		require.NoError(t, s.Start())
	}
	events = append(events, stop()...)
	s.AwaitRead(hosts...)
	requireSame(t, consumer.expect(events), s.Firehose("cursor=0").Await(len(events)))
	require.Contains(t, s.Log(), "repaired a torn end of the event log")
}

// tearLog adds the first part of an entry, as a write cut short by a crash would.
func tearLog(t *testing.T, dataDir string) {
	segments, err := filepath.Glob(filepath.Join(dataDir, "log", "*.log"))
	require.NoError(t, err)
	last, err := os.OpenFile(segments[len(segments)-1], os.O_WRONLY|os.O_APPEND, 0)
	require.NoError(t, err)
	const header = 56
	_, err = last.Write(fixture.Read(t, segments[0])[header : header+100])
	require.NoError(t, errors.Join(err, last.Close()))
}

// TestHoppingBetweenMirrors runs the load balancer that the manual shows.
func TestHoppingBetweenMirrors(t *testing.T) {
	sim := network(t)
	host := sim.NewPDS()
	origin := run(t, simulated(sim, pds(host)))
	one, two := run(t, simulated(sim, "mirror "+origin.URL())), run(t, simulated(sim, "mirror "+origin.URL()))
	one.AwaitConnected(1)
	two.AwaitConnected(1)

	balancer := newServer(t, origin.Binary)
	_, site, _ := strings.Cut(string(fixture.Read(t, fixture.Path("docs", "scaling.md"))), "```caddyfile\nfirehose.example.com")
	site, _, _ = strings.Cut(site, "```")
	site = strings.NewReplacer("relay.internal:8080", origin.URL(), "mirror1.internal:8080", one.URL(), "mirror2.internal:8080", two.URL()).Replace(site)
	require.Contains(t, site, two.URL())
	require.NotContains(t, site, ".internal")
	require.NoError(t, balancer.Write("", balancer.URL()+site))
	require.NoError(t, balancer.Start())

	var accounts []*simnet.Account
	for range 20 {
		accounts = append(accounts, sim.NewAccount(host, plain))
	}
	consumer, stop := follow(balancer.Client, 25), traffic(accounts, 300)
	awaitMore := func() {
		seen := len(consumer.seen())
		testclient.Eventually(t, "the consumer moves on", func() bool { return len(consumer.seen()) > seen+400 })
	}
	awaitMore()
	require.Positive(t, one.Stats().Sent)
	one.Kill()
	awaitMore()
	require.NoError(t, one.Start())
	testclient.Eventually(t, "the mirror serves again", func() bool { return one.Stats().Sent > 0 })
	awaitMore()

	seen := consumer.expect(stop())
	for _, s := range []*server{origin, one, two} {
		require.Positive(t, s.Stats().Sent)
		requireSame(t, seen, s.Firehose("cursor=0").Await(len(seen)))
	}
}
