package handles

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	indigo "github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simdns"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/didrows"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/identities"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// wildcard is a certificate for *.sim.test.
var wildcard = sync.OnceValues(func() (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	template := &x509.Certificate{DNSNames: []string{"*.sim.test"}, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
})

// world is a directory, a DNS server, and one web server for every domain.
type world struct {
	*Resolver
	t   *testing.T
	net *simnet.Network
	dns *simdns.Server
	// sites holds an http.HandlerFunc for each domain.
	sites sync.Map
}

func newWorld(t *testing.T, firstServers ...string) *world {
	w := &world{t: t, net: simnet.New(1), dns: simdns.Start()}
	t.Cleanup(w.net.Close)
	t.Cleanup(w.dns.Close)

	certificate, err := wildcard()
	require.NoError(t, err)
	roots := filepath.Join(t.TempDir(), "roots.pem")
	require.NoError(t, os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Certificate[0]}), 0o600))
	t.Setenv("SSL_CERT_FILE", roots)
	web := httptest.NewUnstartedServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		if site, ok := w.sites.Load(r.TLS.ServerName); ok && r.URL.Path == "/.well-known/atproto-did" {
			site.(http.HandlerFunc)(rw, r)
		} else {
			http.NotFound(rw, r)
		}
	}))
	web.TLS, web.EnableHTTP2 = &tls.Config{Certificates: []tls.Certificate{certificate}}, true
	web.Config.ErrorLog = zap.NewStdLog(zap.NewNop())
	web.StartTLS()
	t.Cleanup(web.Close)

	db, err := store.Open(filepath.Join(t.TempDir(), "db"))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	waits := timing.Default()
	waits.Request, waits.Refresh = time.Minute, time.Millisecond
	client := outbound.New(waits)
	t.Cleanup(client.Close)
	client.AllowPrivate(true)
	client.Trust("directory", []string{w.net.PLC.Name()})
	_, rows, err := didrows.Open(db)
	require.NoError(t, err)
	lookups := task.NewGroup(t.Context(), zap.NewNop())
	t.Cleanup(lookups.Stop)
	documents := resolver.New(lookups, identities.New(db, rows), client, waits, zap.NewNop())
	documents.SetDirectories([]endpoint.Endpoint{{Host: w.net.PLC.Name()}}, 0)

	knows := func(syntax.DID) bool { return false }
	w.Resolver = New(Deps{Client: client, Documents: documents, Knows: knows, Timing: waits}, append(firstServers, w.dns.Address()))
	w.httpsPort = web.URL[strings.LastIndexByte(web.URL, ':'):]
	return w
}

var accounts atomic.Int64

// account registers a DID whose document claims a handle, and names a PDS that is never dialled.
func (w *world) account(handle, pds string) syntax.DID {
	did := syntax.DID("did:plc:" + syntax.Base32Sort().EncodeToString(fmt.Appendf(nil, "%015d", accounts.Add(1))))
	w.net.SetDocument(did, &indigo.DIDDocument{DID: did, AlsoKnownAs: []string{"at://" + handle}, Service: []indigo.DocService{
		{ID: "#atproto_pds", Type: "AtprotoPersonalDataServer", ServiceEndpoint: "https://" + pds},
	}})
	return did
}

func (w *world) site(domain string, serve http.HandlerFunc) {
	w.dns.SetLoopback(domain)
	w.sites.Store(domain, serve)
}

func says(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status); _, _ = w.Write([]byte(body)) }
}

func (w *world) verified(did syntax.DID) string {
	w.t.Helper()
	handle, err := w.Verified(w.t.Context(), did)
	require.NoError(w.t, err)
	return string(handle)
}

func TestBothWays(t *testing.T) {
	type result int
	const (
		valid result = iota
		invalid
		unanswered
	)
	const handle, txt, other = "alice.sim.test", "_atproto.alice.sim.test", "did:web:localhost"
	for name, c := range map[string]struct {
		arrange func(w *world, did string)
		want    result
	}{
		"TXT":            {func(w *world, did string) { w.dns.SetTXT(txt, "v=spf1", "did="+did) }, valid},
		"HTTPS":          {func(w *world, did string) { w.site(handle, says(200, did+"\r\n")) }, valid},
		"nothing":        {func(*world, string) {}, invalid},
		"a missing page": {func(w *world, did string) { w.site(handle, says(404, did)) }, invalid},
		"a home page":    {func(w *world, _ string) { w.site(handle, says(200, "<html>")) }, invalid},
		"a large page":   {func(w *world, did string) { w.site(handle, says(200, did+strings.Repeat(" ", maxAnswer))) }, invalid},
		"two DIDs":       {func(w *world, did string) { w.dns.SetTXT(txt, "did="+did, "did="+other) }, invalid},
		"a failing site": {func(w *world, _ string) { w.site(handle, says(503, "")) }, unanswered},
		"failing DNS":    {func(w *world, _ string) { w.dns.SetFault(txt, simdns.ServerFailure) }, unanswered},
		"failing DNS, but HTTPS": {func(w *world, did string) {
			w.dns.SetFault(txt, simdns.ServerFailure)
			w.site(handle, says(200, did))
		}, valid},
		"DNS stands over HTTPS": {func(w *world, did string) {
			w.dns.SetHandle(handle, w.account("bob.sim.test", "pds.test"))
			w.site(handle, says(200, did))
		}, invalid},
		"a redirect": {func(w *world, did string) {
			w.site(handle, http.RedirectHandler("https://www.sim.test"+w.httpsPort+"/.well-known/atproto-did", http.StatusFound).ServeHTTP)
			w.site("www.sim.test", says(200, did))
		}, valid},
		"a certificate for another name": {func(w *world, did string) {
			w.site(handle, http.RedirectHandler("https://www.other.test"+w.httpsPort+"/.well-known/atproto-did", http.StatusFound).ServeHTTP)
			w.site("www.other.test", says(200, did))
		}, unanswered},
		"a private address": {func(w *world, did string) {
			w.deps.Client.AllowPrivate(false)
			w.site(handle, says(200, did))
		}, invalid},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			did := w.account("Alice.sim.test", "pds.test")
			c.arrange(w, string(did))
			_, known := w.Cached(did)
			require.False(t, known)

			got, err := w.Verified(t.Context(), did)
			require.Equal(t, c.want == unanswered, err != nil, err)
			queries := w.dns.Queries(txt)
			cached, known := w.Cached(did)
			require.Equal(t, got, cached)
			require.Equal(t, c.want != unanswered, known)
			named, err := w.DIDOf(t.Context(), "client", "ALICE.sim.test")
			require.Equal(t, queries, w.dns.Queries(txt), "every outcome is remembered")
			if c.want == valid {
				require.Equal(t, syntax.Handle(handle), got)
				require.Equal(t, did, named)
			} else {
				require.Equal(t, syntax.HandleInvalid, got)
				require.Error(t, err)
				require.Equal(t, c.want == invalid, errors.Is(err, ErrNotFound), err)
			}
		})
	}
}

func TestReservedDomainsAreNotAsked(t *testing.T) {
	w := newWorld(t)
	for _, handle := range []string{"printer.local", "db.internal", "handle.invalid"} {
		did := w.account(handle, "pds.test")
		w.dns.SetHandle(handle, did)
		require.Equal(t, "handle.invalid", w.verified(did))
		_, err := w.DIDOf(t.Context(), "client", syntax.Handle(handle))
		require.ErrorIs(t, err, ErrNotFound)
		require.Zero(t, w.dns.Queries(simdns.TXTName(handle)))
	}
}

func TestTheNextServerIsAsked(t *testing.T) {
	broken := simdns.Start()
	defer broken.Close()
	broken.SetFault(simdns.TXTName("a.sim.test"), simdns.ServerFailure)
	broken.SetFault(simdns.TXTName("b.sim.test"), simdns.Silence)
	w := newWorld(t, broken.Address())
	w.Resolver.dns.each = 2 * time.Second
	for _, handle := range []string{"a.sim.test", "b.sim.test"} {
		did := w.account(handle, "pds.test")
		w.dns.SetHandle(handle, did)
		require.Equal(t, handle, w.verified(did))
	}
}

func TestForget(t *testing.T) {
	w := newWorld(t)
	did := w.account("a.sim.test", "pds.test")
	require.Equal(t, "handle.invalid", w.verified(did))
	w.dns.SetHandle("a.sim.test", did)
	require.Equal(t, "handle.invalid", w.verified(did))
	w.Forget(did)
	require.Equal(t, "a.sim.test", w.verified(did))
	w.dns.SetTXT(simdns.TXTName("a.sim.test"))
	w.ForgetAll()
	require.Equal(t, "handle.invalid", w.verified(did))
}

func TestStrangersAreNotStored(t *testing.T) {
	w := newWorld(t)
	did := w.account("a.sim.test", "pds.test")
	w.dns.SetHandle("a.sim.test", did)
	var group sync.WaitGroup
	for i := range 20 {
		group.Go(func() {
			id, err := w.Identify(t.Context(), fmt.Sprint("client ", i), did)
			assert.NoError(t, err)
			assert.Equal(t, "a.sim.test", id.Handle)
		})
	}
	group.Wait()
	require.Equal(t, int64(1), w.net.Lookups.Load())
	require.Equal(t, 1, w.dns.Queries(simdns.TXTName("a.sim.test")))
	_, stored := w.deps.Documents.Get(did)
	require.False(t, stored)
}

func TestHangingDomainsHoldOnlyTheirShare(t *testing.T) {
	w := newWorld(t)
	ctx, cancel := context.WithCancel(t.Context())
	var (
		group   sync.WaitGroup
		hanging atomic.Int64
	)
	defer group.Wait()
	defer cancel()
	for i := range 3 * slots.Each {
		ofHost, ofClient := fmt.Sprintf("host%d.sim.test", i), fmt.Sprintf("client%d.sim.test", i)
		for _, domain := range []string{ofHost, ofClient} {
			w.site(domain, func(_ http.ResponseWriter, r *http.Request) { hanging.Add(1); <-r.Context().Done() })
		}
		did := w.account(ofHost, "slow.test")
		group.Go(func() { _, _ = w.Verified(ctx, did) })
		group.Go(func() { _, _ = w.DIDOf(ctx, "greedy", syntax.Handle(ofClient)) })
	}
	testclient.Eventually(t, "both shares are used up", func() bool { return hanging.Load() >= 2*slots.Each })

	did := w.account("a.sim.test", "pds.test")
	w.dns.SetHandle("a.sim.test", did)
	require.Equal(t, "a.sim.test", w.verified(did))
	_, err := w.DIDOf(t.Context(), "modest", "b.sim.test")
	require.ErrorIs(t, err, ErrNotFound)
	require.Equal(t, 2*slots.Each, hanging.Load())
}
