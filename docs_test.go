package hydrant_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/bcrypt"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// TestMain makes sure that validating reaches none of the hosts that these tests
// name: no name resolves, and an attempt to resolve one fails the run.
func TestMain(m *testing.M) {
	var lookUps atomic.Int64
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		lookUps.Add(1)
		return nil, errors.New("these tests may not use the network")
	}}
	if m.Run(); lookUps.Load() > 0 {
		log.Fatal("validating a configuration tried to look up a host")
	}
}

var (
	fenced = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```")
	// directive tells a Caddyfile in a block that is not marked as one.
	directive = regexp.MustCompile(`(?m)^\s*hydrant(_admin|_tap)?( .*\{)?( \{)?$`)
	variable  = regexp.MustCompile(`\{(?:\$|env\.)(\w+)\}`)
	// Caddy's proxy starts its health checks even while validating, so this line is only parsed.
	healthCheck = regexp.MustCompile(`(?m)^\s*health_uri .*$`)
)

// caddyfilesInTheDocs returns each by its page and line.
func caddyfilesInTheDocs(t *testing.T) map[string]string {
	pages, err := filepath.Glob("docs/*.md")
	require.NoError(t, err)
	found := map[string]string{}
	for _, page := range append(pages, "README.md", "xcaddy.md") {
		text := string(fixture.Read(t, page))
		for _, at := range fenced.FindAllStringSubmatchIndex(text, -1) {
			if language, block := text[at[2]:at[3]], text[at[4]:at[5]]; strings.EqualFold(language, "caddyfile") || directive.MatchString(block) {
				found[fmt.Sprint(page, ":", 1+strings.Count(text[:at[0]], "\n"))] = block
			}
		}
	}
	return found
}

func TestCaddyfilesInTheDocs(t *testing.T) {
	example := string(fixture.Read(t, "Caddyfile.example"))
	_, err := adapt(example)
	require.Error(t, err, "the example has no default password")

	hash, err := bcrypt.GenerateFromPassword([]byte("test"), bcrypt.MinCost)
	require.NoError(t, err)
	_, authority, _ := testclient.SelfSigned(t, "operators")
	environment := map[string]string{
		"HYDRANT_ADMIN_HASH": string(hash), "SHARD": "0/2", "SITE": "firehose.example.com", "NATS_URLS": "nats://n1.internal nats://n2.internal",
		"HYDRANT_RELAY_HOSTS": "relay.example.com,pds::pds.example.com", "HYDRANT_RATE_TIERS": "big:5/1/0/0", "HYDRANT_TIER_RULES": "*.example.com:big",
	}
	files := caddyfilesInTheDocs(t)
	require.Greater(t, len(files), 8)
	files["Caddyfile.example"] = example
	for place, text := range files {
		t.Run(place, func(t *testing.T) {
			for _, name := range variable.FindAllStringSubmatch(text, -1) {
				t.Setenv(name[1], cmp.Or(environment[name[1]], "test"))
			}
			if strings.HasPrefix(text, "index {") { // a page may show that block alone
				text = "{\nhydrant {\n" + text + "}\n}"
			}
			text = strings.ReplaceAll(text, "/etc/caddy/operators.pem", authority)
			_, err := adapt(text)
			require.NoError(t, err)
			config, err := adapt(healthCheck.ReplaceAllString(text, ""))
			require.NoError(t, err)
			require.NoError(t, validate(t, config))
		})
	}
}
