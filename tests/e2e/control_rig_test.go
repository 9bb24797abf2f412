package e2e_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/bcrypt"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

var publicName = regexp.MustCompile(`[a-z0-9]\.[a-z]{2,}`)

// documented starts a node from the Caddyfile in docs/scaling.md that begins with this comment, moved to loopback.
func documented(t *testing.T, comment string, sim *simnet.Network, seed *simnet.Host, env ...string) *server {
	page, err := os.ReadFile(fixture.Path("docs/scaling.md"))
	require.NoError(t, err)
	_, text, found := strings.Cut(string(page), "```caddyfile\n"+comment+"\n{\n\thydrant {")
	require.True(t, found, "the page has no Caddyfile that begins with %q", comment)
	text, _, _ = strings.Cut(text, "```")
	text = strings.NewReplacer("https://bsky.network", seed.URL(), "*.host.bsky.network", "*").Replace(text)
	require.NotRegexp(t, publicName, text, "the Caddyfile would leave loopback")

	s := newServer(t, caddyBinary(t))
	text = fmt.Sprintf("{\nadmin %s\ndefault_bind 127.0.0.1\nhydrant {\nplc %s\nallow_private_hosts%s", process.Address(s.Port+1), sim.PLC.URL(), text)
	require.NoError(t, os.WriteFile(s.Caddyfile(), []byte(text), 0o600))
	hash, err := bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost)
	require.NoError(t, err)
	s.Env = append(env, "SITE="+s.URL(), "HYDRANT_ADMIN_HASH="+string(hash))
	s.Client = s.With("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("admin:secret")))
	require.NoError(t, s.Start())
	return s
}

// withJetStream calls use on a connection of its own.
func withJetStream(t *testing.T, urls string, use func(jetstream.JetStream)) {
	conn, err := nats.Connect(urls, nats.Timeout(testclient.Patience))
	require.NoError(t, err)
	defer conn.Close()
	js, err := jetstream.New(conn, jetstream.WithDefaultTimeout(testclient.Patience))
	require.NoError(t, err)
	use(js)
}

// awaitReplicated returns a stream's leader, once the other two servers are level with it.
func awaitReplicated(t *testing.T, urls, name string) (leader string) {
	withJetStream(t, urls, func(js jetstream.JetStream) {
		patiently(t, name+" is on three servers", func() bool {
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second) // a request is lost in an election
			defer cancel()
			stream, err := js.Stream(ctx, name)
			if err != nil {
				return false
			}
			c := stream.CachedInfo().Cluster
			leader = c.Leader
			return leader != "" && len(c.Replicas) == 2 && c.Replicas[0].Current && c.Replicas[1].Current
		})
	})
	return leader
}

// patiently is Eventually for what may have to wait for several elections.
func patiently(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(3 * testclient.Patience); !done(); time.Sleep(50 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}

// insist repeats a change while it is answered with 503, as an operator is told to.
func (s *server) insist(method, path, body string, args ...any) {
	t := s.T.(*testing.T)
	t.Helper()
	tries := 0
	patiently(t, method+" "+path+" is acknowledged", func() bool {
		r := s.Do(method, path, fmt.Sprintf(body, args...))
		if tries++; tries > 1 && method == "DELETE" && r.Status == http.StatusNotFound {
			return true // the unconfirmed one was stored
		}
		require.True(t, r.Status < 300 || r.Status == http.StatusServiceUnavailable, "%s %s: %s", method, path, r.Body)
		return r.Status < 300
	})
}

// settingsOf lists a node's settings, but for sources on other hosts than those named.
func settingsOf(s *server, hosts ...*simnet.Host) (lines []string) {
	for _, did := range testclient.Get[[]syntax.DID](s.Client, "/admin/takedowns") {
		lines = append(lines, "takedown "+string(did))
	}
	for _, glob := range testclient.Get[[]string](s.Client, "/admin/pds/banned") {
		lines = append(lines, "ban "+glob)
	}
	for _, a := range testclient.Get[struct{ Assignments []api.Assignment }](s.Client, "/admin/pds/tiers").Assignments {
		lines = append(lines, "tier "+a.Host+" "+a.Tier)
	}
	for _, l := range testclient.Get[[]api.HostLimit](s.Client, "/admin/pds/limits") {
		lines = append(lines, fmt.Sprint("limit ", l.Host, " ", *l.AccountLimit))
	}
	for _, source := range testclient.Get[[]api.Source](s.Client, "/admin/firehose/sources") {
		if slices.ContainsFunc(hosts, func(h *simnet.Host) bool { return h.Name() == source.Host }) {
			lines = append(lines, "source "+source.Host)
		}
	}
	running := testclient.Get[api.Ingestion](s.Client, "/admin/ingestion")
	for name, runs := range map[string]bool{"firehose": running.Firehose, "crawler": running.Crawler, "backfill": running.Backfill} {
		if !runs {
			lines = append(lines, "pause "+name)
		}
	}
	slices.Sort(lines)
	return lines
}

// awaitSettings requires that a node comes to have exactly these settings.
func (s *server) awaitSettings(want []string, hosts ...*simnet.Host) {
	s.T.Helper()
	want = slices.Sorted(slices.Values(want))
	for deadline := time.Now().Add(2 * testclient.Patience); !slices.Equal(want, settingsOf(s, hosts...)) && time.Now().Before(deadline); {
		time.Sleep(50 * time.Millisecond)
	}
	require.Equal(s.T, want, settingsOf(s, hosts...), "on %s", s.URL())
}

// ownStatuses is one node's word on its accounts. A look-up of one would answer for the cluster.
func ownStatuses(s *server) map[syntax.DID]string {
	statuses := map[syntax.DID]string{}
	for _, r := range testclient.Get[[]api.Repo](s.With("Accept", "application/json"), "/admin/repos?limit=1000") {
		statuses[syntax.DID(r.DID)] = r.Status
	}
	return statuses
}

// forgetfulNATS starts a server whose stream knows a duplicate only for the length of window.
func forgetfulNATS(t *testing.T, window time.Duration) *process.NATS {
	n := newNATS(t)
	require.NoError(t, n.Start(largePayload))
	withJetStream(t, n.URL(), func(js jetstream.JetStream) {
		_, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "HYDRANT", Subjects: []string{"events"}, Duplicates: window})
		require.NoError(t, err)
	})
	return n
}
