package hydrant_test

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
	"github.com/stretchr/testify/require"

	_ "github.com/caddy-hydrant/caddy-hydrant"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	_ "github.com/caddy-hydrant/caddy-hydrant/nats"
)

// These tests adapt and validate, which dials nothing. None starts a configuration.

func adapt(text string) ([]byte, error) {
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(text), nil)
	return config, err
}

func validate(t *testing.T, config []byte) error {
	caddy.DefaultStorage.Path = t.TempDir()
	var parsed caddy.Config
	require.NoError(t, json.Unmarshal(config, &parsed))
	parsed.Logging = &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": {BaseLog: caddy.BaseLog{Level: "FATAL"}}}}
	return caddy.Validate(&parsed)
}

func TestEveryOptionHasItsJSONForm(t *testing.T) {
	for _, golden := range []string{"everything", "network", "tap", "control", "backfill"} {
		clean := string(fixture.Read(t, "testdata/config/"+golden+".caddyfile"))
		want := `{"apps": {"hydrant": ` + string(fixture.Read(t, "testdata/config/"+golden+".json")) + "}}"
		for name, text := range map[string]string{
			"clean":           clean,
			"byte-order mark": "\ufeff" + clean,
			"CRLF":            strings.ReplaceAll(clean, "\n", "\r\n"),
			"blank lines":     "\n\n" + strings.ReplaceAll(clean, "\n", "\n\n"),
			"stray spaces":    strings.NewReplacer("\n", "  \t\n ", " ", "   ").Replace(clean),
		} {
			config, err := adapt(text)
			require.NoError(t, err, "%s, %s", golden, name)
			require.JSONEq(t, want, string(config), "%s, %s", golden, name)
			require.NoError(t, validate(t, config), "%s, %s", golden, name)
		}
	}
}

func TestBadOptionsNameThemselvesAndTheirLine(t *testing.T) {
	// The fault is on the line with the #.
	for lines, says := range map[string]string{
		"relays a.test #":                                  "relays: unknown option",
		"relay #":                                          "relay: needs a value",
		"pds a.test\npds ftp://b.test #":                   "pds: \"ftp://b.test\" is not a server URL",
		"relay a.test\npds A.test/ #":                      "both a relay and a PDS",
		"seed a.test?x=1 #":                                "seed:",
		"plc a@b.test #":                                   "plc:",
		"validation loose #":                               "validation:",
		"retention soon #":                                 "retention:",
		"retention -1h #":                                  "retention: must be at least",
		"retention 1h\nretention 2h #":                     "retention: is given twice",
		"max_log_size big #":                               "max_log_size:",
		"max_log_size 20 #":                                "max_log_size: must be at least",
		"max_log_size 20 GiB #":                            "max_log_size: takes one value",
		"resolve_handles udp://a.test #":                   "resolve_handles: \"udp://a.test\" is not a DNS server",
		"reseed 0 #":                                       "reseed: must be more than 0",
		"reseed daily #":                                   "reseed: \"daily\" is not a duration",
		"seed_account_limits #":                            "seed_account_limits: takes one value",
		"seed_account_limits 0 #":                          "seed_account_limits: must be at least 1",
		"plc_rate 0 #":                                     "plc_rate: must be at least 1",
		"plc_rate fast #":                                  "plc_rate: \"fast\" is not a whole number",
		"gap_wait -1s #":                                   "gap_wait: must not be negative",
		"gap_wait 5 #":                                     "gap_wait: \"5\" is not a duration",
		"rewind -1 #":                                      "rewind:",
		"new_host_limit many #":                            "new_host_limit:",
		"shard 2/2 #":                                      "shard:",
		"allow_private_hosts false #":                      "allow_private_hosts: takes no argument",
		"data_dir a { #\nb\n}":                             "data_dir: takes no block",
		"tier_rule a.test default\ntier_rule * gold #":     "unknown tier \"gold\"",
		"tier_rule a.test #":                               "tier_rule: takes GLOB TIER",
		"tier_rule * x\nrate_tier x 0/1/1/1 #":             "per_second_base",
		"rate_tier x 1/2 #":                                "BASE/MUL",
		"rate_tier x 1/1/1/1\nrate_tier x:1/1/1/1 #":       "defined twice",
		"rate_tier x {\nper_minute 1 #\n}":                 "per_minute",
		"rate_tier x {\nper_hour lots #\n}":                "per_hour",
		"rate_tier x { #\nper_hour 1\n}":                   "per_second_base",
		"pds a.test\nmirror b.test #":                      "mirror: serves one upstream as it is, so it excludes pds",
		"mirror b.test #\nindex":                           "excludes index",
		"mirror a.test b.test #":                           "mirror: takes one value",
		"index {\nsignal a.b.c #\n}":                       "index: signal: unknown option",
		"index {\nsignals posts #\n}":                      "index: signals:",
		"index {\ncollections *.* #\n}":                    "index: collections:",
		"index {\nmode all #\n}":                           "index: mode:",
		"index {\nbackfill some #\n}":                      "index: backfill: \"some\" is not auto, full or sparse",
		"index {\nexcludes alice #\n}":                     "index: excludes:",
		"index {\ncrawler guess::a.test #\n}":              "index: crawler:",
		"index {\nwebhook a.test #\n}":                     "index: webhook: must be a URL",
		"index {\nwebhook #\n}":                            "index: webhook: takes one value",
		"index {\nwebhook http://u:p@a.test #\n}":          "index: webhook: the URL may not hold credentials",
		"index {\nwebhook http://a.test {\nsecret #\n}\n}": "index: webhook: its block takes one line",
		"publish kafka a.test #":                           "no \"kafka\" module",
		"publish nats #":                                   "must be a URL",
		"publish nats a.test {\nreplicas 9 #\n}":           "replicas",
		"mirror nats a.test {\nreplicas 1 #\n}":            "unknown option \"replicas\"",
		"mirror nats a.test {\ncontrol a.* #\n}":           "control:",
		"publish nats a.test {\ncontrol #\n}":              "control: takes one value",
		"mirror nats a.test {\nstream a.b #\n}":            "stream:",
	} {
		_, err := adapt("{\nhydrant {\n" + lines + "\n}\n}")
		require.ErrorContains(t, err, says, lines)
		require.Regexp(t, fmt.Sprintf(`Caddyfile:%d\b`, 3+strings.Count(lines[:strings.Index(lines, "#")], "\n")), err.Error(), lines)
	}
	for site, says := range map[string]string{
		"hydrant {\nrelay a.test\n}":     "global hydrant block",
		"hydrant_admin {\nuser admin\n}": "must be one placeholder",
		"hydrant_tap one two":            "at most one channel",
		"hydrant_tap (webhook)":          "must be at most 64 letters",
		"hydrant_tap {\nno_acks true\n}": "takes no argument",
		"hydrant_tap {\nuser admin\n}":   "hydrant_tap: user:",
		"hydrant_admin {\nopen\n}":       "unknown option",
	} {
		_, err := adapt("http://localhost {\n" + site + "\n}")
		require.ErrorContains(t, err, says)
	}
}

func TestResolveHandlesNeedsNoServer(t *testing.T) {
	config, err := adapt("{\nhydrant {\nresolve_handles\n}\n}")
	require.NoError(t, err)
	require.JSONEq(t, `{"apps": {"hydrant": {"resolve_handles": {}}}}`, string(config))
	require.NoError(t, validate(t, config))
}

func TestTapNeedsAnIndex(t *testing.T) {
	const site = "\n}\n}\nhttp://localhost {\nhydrant_tap search {\nno_acks\nallow_unauthenticated\n}\n}"
	t.Setenv("HOOK", "https://app.example.com")
	config, err := adapt("{\nhydrant {\nindex {\nwebhook {env.HOOK} {\npassword a{b}c\n}\n}" + site)
	require.NoError(t, err)
	require.Contains(t, string(config), `{"allow_unauthenticated":true,"channel":"search","handler":"hydrant_tap","no_acks":true}`)
	require.NoError(t, validate(t, config))

	config, err = adapt("{\nhydrant {" + site)
	require.NoError(t, err)
	require.ErrorContains(t, validate(t, config), "needs an index block")
}

func TestValidation(t *testing.T) {
	t.Setenv("HOSTS", "a.test, ftp://b.test")
	for app, says := range map[string]string{
		`{"relays": []}`: "relays",
		`{"tier_rules": [{"host": "*", "tier": "gold"}]}`: "unknown tier",
		`{"relay": ["{env.HOSTS}"]}`:                      "ftp://b.test",
		`{"data_dir": "{env.NOT_SET}"}`:                   "NOT_SET",
	} {
		require.ErrorContains(t, validate(t, []byte(`{"apps": {"hydrant": `+app+`}}`)), says)
	}
	config, err := adapt("http://localhost {\nhydrant\n}")
	require.NoError(t, err)
	require.ErrorContains(t, validate(t, config), "add a hydrant block")

	dir := filepath.Join(t.TempDir(), "untouched")
	config, err = adapt("{\nhydrant {\ndata_dir " + dir + "\nrelay \"{$NOT_SET}\"\n}\n}")
	require.NoError(t, err)
	require.NoError(t, validate(t, config))
	require.NoDirExists(t, dir)
}
