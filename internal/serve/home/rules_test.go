package home

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/pipeline"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

var now = time.Date(2026, 5, 1, 12, 0, 0, 0, time.UTC)

// secret stands for whatever an error may tell of this server's network.
const secret = "10.1.2.3"

func requireAdvice(t *testing.T, f finding, of string) {
	t.Helper()
	require.NotEmpty(t, f.Tone, of)
	require.NotEmpty(t, f.Title, of)
	require.NotEmpty(t, f.Advice, of)
}

// constants returns the values of the string constants that match a pattern in a source file.
func constants(t *testing.T, file, name string) (values []string) {
	for _, m := range regexp.MustCompile(`(?m)^\t`+name+` *= "(\w+)"$`).FindAllSubmatch(fixture.Read(t, fixture.Path(file)), -1) {
		values = append(values, string(m[1]))
	}
	require.NotEmpty(t, values)
	return values
}

func TestEverythingThatCanGoWrongHasAdvice(t *testing.T) {
	titles := map[string]bool{}
	for reason := reject.None + 1; reason < reject.Count; reason++ {
		f := explainRejection(reason.String(), "")
		requireAdvice(t, f, reason.String())
		require.False(t, titles[f.Title], "%s has another's words", reason)
		titles[f.Title] = true
	}
	for _, status := range constants(t, "internal/api/sync.go", `Host\w+ +HostStatus`) {
		requireAdvice(t, statuses[api.HostStatus(status)], status)
	}
	for _, kind := range constants(t, "ingest/fault.go", `fault\w+`) {
		requireAdvice(t, faults[kind].about(""), kind)
	}
}

func TestDetailsThatMayNameThisNetworkAreNotShown(t *testing.T) {
	for _, reason := range []reject.Reason{reject.DIDNotFound, reject.Unresolvable, reject.WrongHost, reject.Inactive, reject.TakenDown, reject.AccountLimit, reject.Internal} {
		assert.NotContains(t, fmt.Sprint(explainRejection(reason.String(), secret)), secret, reason)
	}
	assert.NotContains(t, fmt.Sprint(explainRejection("yet_unknown", secret)), secret)
	for _, kind := range append(constants(t, "ingest/fault.go", `fault\w+`), "yet_unknown") {
		shown := strings.Contains(fmt.Sprint(explainFault(&api.Failure{Kind: kind, Detail: secret})), secret)
		assert.Equal(t, kind == "error_frame" || kind == "authority", shown, kind)
	}
	all := describeAccount(&account{Repo: api.Repo{
		Status: api.StatusActive, PDS: "https://" + secret, Held: "retrying a look-up: " + secret,
		LastRejection: &api.Rejection{Reason: "malformed", Detail: secret, Source: "ws://" + secret + ":81"},
	}}, now)
	all = append(all, describeAccount(&account{Repo: api.Repo{Status: api.StatusTakenDown, Handle: secret, WithheldBy: []api.Hold{{Source: secret}}}}, now)...)
	all = append(all, describeReportedHost("pds.test", api.Host{Hostname: secret, Status: api.HostOffline, Reason: secret}))
	assert.NotContains(t, fmt.Sprint(all), secret)
	assert.NotContains(t, fmt.Sprint(health(&api.Stats{StorageError: secret}, false)), secret)
}

func TestCauseOf(t *testing.T) {
	for detail, want := range map[string]string{
		"dial tcp: lookup pds.test on 10.1.2.3:53: no such host":                  "Its name is not in DNS.",
		"dial tcp 10.1.2.3:443: connect: connection refused":                      "It refused the connection.",
		"read tcp 10.1.2.3:5000->192.0.2.1:443: i/o timeout":                      "It did not answer in time.",
		"tls: failed to verify certificate: x509: certificate has expired":        "Its certificate has expired, or is not valid yet.",
		"tls: failed to verify certificate: x509: certificate is valid for other": "Its certificate is for another name.",
		`describeServer: HTTP 502 "timeout at 10.1.2.3"`:                          "It answered HTTP 502.",
		"open /srv/10.1.2.3": "",
	} {
		assert.Equal(t, want, causeOf(detail))
	}
}

func TestHostVerdict(t *testing.T) {
	type host = ingest.Standing
	refused := func(reason string, age time.Duration) func(*host) {
		return func(h *host) {
			h.Refusals = []pipeline.Refusal{{Failure: api.Failure{At: now.Add(-age).Unix(), Kind: reason}, Count: 1}}
		}
	}
	for _, c := range []struct {
		edit          func(*host)
		paused, crawl bool
		tone          tone
		says          string
	}{
		{edit: func(*host) {}, tone: good, says: "getting through"},
		{edit: func(h *host) { h.Stats.Received = 0 }, tone: good, says: "waiting for its next event"},
		{edit: func(h *host) { h.LastFailure = &api.Failure{Kind: "dial"} }, tone: good, says: "getting through"},
		{edit: func(h *host) { h.Status, h.Running, h.Connected = api.HostBanned, false, false }, tone: bad, says: "Banned"},
		{edit: func(h *host) { h.Running, h.Connected = false, false }, paused: true, tone: warn, says: "paused"},
		{edit: func(h *host) { h.Running, h.Connected = false, false }, crawl: true, tone: warn, says: "Disconnected by"},
		{edit: func(h *host) { h.Connected = false }, crawl: true, tone: warn, says: "waiting to be dialled"},
		{edit: func(h *host) { h.Connected, h.Failing, h.LastFailure = false, true, &api.Failure{Kind: "tls"} }, crawl: true, tone: bad, says: "certificate"},
		{edit: func(h *host) { h.Full = true }, tone: good, says: "getting through"},
		{edit: func(h *host) { h.Full, h.Stats.ThrottledAccounts = true, 3 }, tone: bad, says: "keeps out 3 accounts"},
		{edit: func(h *host) { h.Slowed, h.Stats.LagSecs = true, 600 }, tone: warn, says: "over a rate limit"},
		{edit: func(h *host) { h.Stats.LagSecs = 600 }, tone: warn, says: "10 minutes old"},
		{edit: refused("bad_signature", time.Minute), tone: warn, says: "were refused"},
		{edit: refused("bad_signature", 2*time.Hour), tone: good, says: "getting through"},
		{edit: refused("late", time.Minute), tone: good, says: "getting through"},
	} {
		h := host{Limits: tiers.Tier{PerSecondBase: 50}, Source: api.Source{
			Host: "pds.test", Status: api.HostActive, Running: true, Connected: true,
			Stats: api.SourceStats{Received: 1, Accounts: 1, AccountLimit: new(int64(100))},
		}}
		c.edit(&h)
		a := describeHost(&h, c.paused, now)
		assert.Equal(t, c.tone, a.Verdict.Tone, c.says)
		assert.Contains(t, a.Verdict.Title+a.Verdict.Advice, c.says)
		assert.Equal(t, c.crawl, a.Crawl != "", c.says)
	}
}

func TestUnreadHosts(t *testing.T) {
	for _, c := range []struct {
		open, viaRelays bool
		says            string
	}{{true, false, "request a crawl"}, {false, false, "no new hosts"}, {true, true, "another relay"}, {false, true, "another relay"}} {
		a := describeUnread("pds.test", c.open, c.viaRelays)
		assert.Contains(t, a.Verdict.Advice, c.says)
		assert.Equal(t, c.open, a.Crawl != "")
		assert.Equal(t, !c.viaRelays, a.blocks)
	}
}

func TestAccountVerdict(t *testing.T) {
	const home, other = "wss://pds.test", "wss://other.test"
	refused := func(reason, source string, age time.Duration) func(*account) {
		return func(a *account) {
			a.LastRejection = &api.Rejection{At: now.Add(-age).Unix(), Reason: reason, Detail: "the detail", Source: source}
		}
	}
	for _, c := range []struct {
		edit        func(*account)
		tone        tone
		says, quote string
	}{
		{func(*account) {}, good, "Getting through", ""},
		{func(a *account) { a.takenDownHere, a.Status = true, api.StatusTakenDown }, bad, "Taken down on this server", ""},
		{func(a *account) { a.WithheldBy = []api.Hold{{}} }, bad, "another relay", ""},
		{func(a *account) { a.Status = api.StatusSuspended }, bad, "whoever runs its PDS", ""},
		{func(a *account) { a.Status = api.StatusThrottled }, bad, "account limit", ""},
		{func(a *account) { a.Status = api.StatusDeactivated }, warn, "Activate it", ""},
		{func(a *account) { a.Status = api.StatusDeleted }, warn, "Deleted", ""},
		{func(a *account) { a.Status = "on holiday" }, warn, "Inactive", "on holiday"},
		{func(a *account) { a.RevWentBack = "2222222222222" }, bad, "reset the account's rev", ""},
		{func(a *account) { a.Held = "waiting" }, warn, "none is dropped", ""},
		{func(a *account) { a.host = &answer{blocks: true} }, warn, "Held up at its PDS", ""},
		{func(a *account) { a.host = &answer{} }, good, "Getting through", ""},
		{func(a *account) { a.Status = api.StatusUnknown }, neutral, "Nothing of it has come", ""},
		{refused("bad_signature", home, time.Minute), bad, "not signed", "the detail"},
		{refused("bad_signature", other, time.Minute), bad, "another server may be at fault", ""},
		{refused("bad_signature", home, 2*time.Hour), good, "Getting through", ""},
		{refused("inactive", home, time.Minute), good, "Getting through", ""},
		{refused("bad_tree", "pds.test", time.Minute), good, "Getting through", ""},
		{func(a *account) { a.Status = api.StatusUnknown; refused("account_limit", home, 0)(a) }, warn, "raise the limit", ""},
	} {
		a := account{Repo: api.Repo{Status: api.StatusActive, PDS: "https://pds.test", Rev: syntax.NewTIDFromTime(now.Add(-time.Hour), 0).String()}}
		c.edit(&a)
		f := accountVerdict(&a)
		assert.Equal(t, c.tone, f.Tone, c.says)
		assert.Contains(t, f.Title+f.Advice, c.says)
		assert.Equal(t, c.quote, f.Quote, c.says)
	}
}

func TestCrawlRefusals(t *testing.T) {
	for says, e := range map[string]api.Error{
		"Banned":                   {Status: 400, Name: "HostBanned"},
		"does not answer as a PDS": {Status: 400, Name: "HostNotFound"},
		"cannot be crawled":        {Status: 400, Name: "InvalidRequest"},
		"No new hosts":             {Status: 403},
		"Too many":                 {Status: 429},
		"reads no PDS":             {Status: 501},
		"could not be passed on":   {Status: 500},
	} {
		e.Message = secret
		f := explainCrawlRefusal(&e)
		requireAdvice(t, f, says)
		assert.Contains(t, f.Title, says)
		assert.NotContains(t, fmt.Sprint(f), secret)
	}
}

func TestParseSubject(t *testing.T) {
	name := endpoint.Endpoint{TLS: true, Host: "a.test"}
	for typed, want := range map[string]subject{
		" did:plc:abc ":                          {did: "did:plc:abc"},
		"did:web:a.test":                         {did: "did:web:a.test"},
		"at://did:plc:abc/a.b.c/key":             {did: "did:plc:abc"},
		"A.test":                                 {handle: "a.test", host: name},
		"\u202a@a.test\u202c":                    {handle: "a.test"},
		"https://app.test/profile/a.test/post/1": {handle: "a.test"},
		"https://a.test/":                        {host: name},
		"a.test:443":                             {host: name},
		"":                                       {},
		"did:123":                                {},
		"@":                                      {},
		"me@a.test":                              {},
		"<b>.test":                               {},
		"did:plc:" + strings.Repeat("a", maxTyped): {},
	} {
		assert.Equal(t, want, parseSubject(typed), typed)
	}
}

func TestNothingInATryLineIsForTheShell(t *testing.T) {
	for _, c := range []struct {
		secure             bool
		host, prefix, want string
	}{
		{true, "Relay.test:443", "/", "wss://relay.test"},
		{false, "127.0.0.1:2470", "/some/where/", "ws://127.0.0.1:2470/some/where"},
		{true, "relay.test", "/'$(id)'/", "wss://relay.test"},
		{true, "$(id).test", "/", "wss://localhost"},
	} {
		assert.Equal(t, c.want, siteOf(c.secure, c.host, c.prefix).String())
	}
}

func TestGauges(t *testing.T) {
	for _, c := range []struct {
		used, limit float64
		want        gauge
	}{
		{0.04, 50, gauge{good, "", "0 of 50", 0}},
		{0.44, 50, gauge{good, "", "0.4 of 50", 0}},
		{7999, 10000, gauge{good, "", "7,999 of 10,000", 79}},
		{80, 100, gauge{warn, "", "80 of 100", 80}},
		{120, 100, gauge{bad, "", "120 of 100", 100}},
		{0, 0, gauge{bad, "", "0 of 0", 100}},
	} {
		assert.Equal(t, c.want, gaugeOf("", c.used, c.limit))
	}
}

func TestWhatAServerSaysOfItself(t *testing.T) {
	mirror := ingest.Config{IsMirror: true, Named: []ingest.Named{{}}}
	for _, c := range []struct {
		options      engine.Options
		edit         func(*api.Stats)
		role, health string
		hasForm      bool
	}{
		{engine.Options{}, func(*api.Stats) {}, "relay", "Healthy", true},
		{engine.Options{}, func(s *api.Stats) { s.Sources = api.SourceTotals{} }, "relay", "No sources yet", true},
		{engine.Options{}, func(s *api.Stats) { s.Ingestion.Firehose = false }, "relay", "Paused", true},
		{engine.Options{}, func(s *api.Stats) { s.StorageError = "full" }, "relay", "Storage is failing", true},
		{engine.Options{Index: &engine.IndexOptions{}}, func(s *api.Stats) { s.Index = new(api.IndexStats) }, "relay and index", "Healthy", true},
		{engine.Options{Index: &engine.IndexOptions{OnlyTracked: true}}, func(s *api.Stats) { s.Index = new(api.IndexStats) }, "index", "Healthy", true},
		{engine.Options{Sources: mirror}, func(s *api.Stats) { s.Sources.Connected = 0 }, "mirror", "Not connected", true},
		{engine.Options{Sources: ingest.Config{IsMirror: true}}, func(s *api.Stats) { s.Sources = api.SourceTotals{} }, "relay's edge", "Healthy", false},
		{engine.Options{Sources: ingest.Config{IsMirror: true}}, func(s *api.Stats) { s.Cluster = new(api.ClusterStats) }, "relay's edge", "Cut off from its cluster", false},
		{engine.Options{}, func(s *api.Stats) { s.Cluster = &api.ClusterStats{Connected: true, Uncovered: []string{"0/2"}} }, "relay", "Partly down", true},
	} {
		stats := api.Stats{Ingestion: api.Ingestion{Firehose: true}, Sources: api.SourceTotals{Total: 1, Connected: 1}}
		c.edit(&stats)
		o := describeServer(&stats, &c.options, true, false)
		assert.Equal(t, c.role, o.Role)
		assert.Equal(t, c.health, o.Health.Title)
		assert.Equal(t, c.hasForm, o.CrawlNote != "", c.role)
	}
}
