package e2e_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/bcrypt"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func basicAuth(t testing.TB) string {
	hash, err := bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost)
	require.NoError(t, err)
	return fmt.Sprintf("basic_auth {\nalice %s\n}", hash)
}

func login(c *testclient.Client, credentials string) *testclient.Client {
	return c.With("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(credentials)))
}

// startHTTPS serves a site with Caddy's internal authority, and returns a client that trusts it.
func (s *server) startHTTPS(hydrant, site string, certificates ...tls.Certificate) *testclient.Client {
	base := fmt.Sprint("https://localhost:", s.Port)
	require.NoError(s.T, s.Write("hydrant {\n"+hydrant+"\n}", base+" {\n"+site+"\n}"))
	require.NoError(s.T, s.Start())
	testclient.Eventually(s.T, "there is a certificate", func() bool { return strings.Contains(s.Log(), "certificate obtained successfully") })
	config := &tls.Config{RootCAs: x509.NewCertPool(), Certificates: certificates, ServerName: "localhost"}
	require.True(s.T, config.RootCAs.AppendCertsFromPEM(fixture.Read(s.T, filepath.Join(s.Dir, "data/caddy/pki/authorities/local/root.crt"))))
	testclient.Eventually(s.T, "TLS is served", func() bool {
		conn, err := tls.Dial("tcp", process.Address(s.Port), config)
		return err == nil && conn.Close() == nil
	})
	return &testclient.Client{T: s.T, Base: base, HTTP: &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}}
}

func TestTierOverHTTPS(t *testing.T) {
	sim := network(t)
	hosts, accounts, events := populate(sim, 1, 1)
	host, a := hosts[0], accounts[0]
	s := newServer(t, caddyBinary(t))
	public := s.startHTTPS(fmt.Sprintf("plc %s\npds %s\nrate_tier trickle 100/0/3/0", sim.PLC.URL(), host.URL()),
		"tls internal\nhandle_path /admin/* {\n"+basicAuth(t)+"\nhydrant_admin\n}\nhydrant")
	admin, feed := login(public, "alice:secret"), public.Firehose("cursor=0")
	feed.Expect(events)
	public.Do("GET", "/admin/stats", "").Is(401)
	login(public, "alice:guess").Do("GET", "/admin/stats", "").Is(401)

	admin.Admin("PUT", "/pds/tiers", `{"host": %q, "tier": "trickle"}`, host.Name())
	for range 10 {
		events = append(events, a.Post("paced"))
	}
	host.Emit(events[4:]...)
	testclient.Eventually(t, "the host is throttled", func() bool { return admin.Source(host).Status == api.HostThrottled })
	feed.Expect(events[:4+3])
	require.Len(t, host.Dials(), 1)
	require.Regexp(t, `"msg":"admin change","user":"alice"`, s.Log())

	s.crash()
	require.Equal(t, "trickle", admin.Source(host).Tier)
	admin.Admin("DELETE", "/pds/tiers?host="+host.Name(), "")
	public.Firehose("cursor=0").Expect(events)
}

func TestAdminFailsClosed(t *testing.T) {
	sim := network(t)
	gate := simnet.Serve(func(w http.ResponseWriter, r *http.Request) {
		switch r.Header.Get("Cookie") {
		case "good":
			w.Header().Set("Remote-User", "bob")
		case "nameless":
		default:
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	defer gate.Close()
	s := newServer(t, caddyBinary(t))
	require.NoError(t, s.Configure(fmt.Sprintf(`
		handle_path /bare/* {
			hydrant_admin
		}
		handle_path /late* {
			route {
				hydrant_admin
				%s
			}
		}
		handle_path /gated* {
			forward_auth %s {
				uri /
			}
			hydrant_admin {
				user {http.reverse_proxy.header.Remote-User}
			}
		}`, basicAuth(t), gate.URL()), simulated(sim)...))
	require.NoError(t, s.Start())

	login(s.Client, "alice:secret").Do("GET", "/bare/stats", "").Is(403, "basic_auth")
	s.Do("GET", "/bare/", "").Is(403)
	s.Do("GET", "/late/stats", "").Is(403)
	s.Do("GET", "/gated/stats", "").Is(401)
	s.With("Cookie", "nameless").With("Remote-User", "mallory").Do("GET", "/gated/stats", "").Is(403)
	bob := s.With("Cookie", "good")
	bob.Do("PUT", "/gated/pds/banned", `{"host": "a.test"}`).Is(200)
	require.Contains(t, s.Log(), `"user":"bob"`)
	require.Equal(t, "./gated/", bob.Do("GET", "/gated", "").Is(302).Header.Get("Location"))
}

func TestClientCertificates(t *testing.T) {
	certificate, file, _ := testclient.SelfSigned(t, "carol")
	for clientAuth, status := range map[string]int{
		"mode require_and_verify\ntrust_pool file " + file: http.StatusOK,
		"mode request": http.StatusForbidden, // a certificate that nobody checked proves nothing
	} {
		s := newServer(t, caddyBinary(t))
		c := s.startHTTPS("plc "+network(t).PLC.URL(), "tls internal {\nclient_auth {\n"+clientAuth+"\n}\n}\nhydrant_admin", certificate)
		c.Do("PUT", "/pds/banned", `{"host": "a.test"}`).Is(status)
		require.Equal(t, status == http.StatusOK, strings.Contains(s.Log(), `"user":"carol"`))
	}
}
