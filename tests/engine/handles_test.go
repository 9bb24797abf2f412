package engine_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simdns"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func nameServer(t *testing.T) *simdns.Server {
	dns := simdns.Start()
	t.Cleanup(dns.Close)
	return dns
}

func resolveHandles(dns *simdns.Server) option {
	return func(s *setup) { s.Handles = &engine.HandleOptions{Servers: []string{dns.Address()}} }
}

func (n *node) resolveHandle(handle string) testclient.Response {
	return n.Do("GET", "/xrpc/com.atproto.identity.resolveHandle?handle="+url.QueryEscape(handle), "")
}

func (n *node) miniDoc(identifier string) testclient.Response {
	return n.Do("GET", "/xrpc/blue.microcosm.identity.resolveMiniDoc?identifier="+url.QueryEscape(identifier), "")
}

func TestResolveHandles(t *testing.T) {
	n, a, _ := relayOf(t)
	dns, did, repo := nameServer(t), string(a.DID), n.Repo(a.DID)
	n.resolveHandle(repo.Handle).Is(501, "MethodNotImplemented")
	dns.SetHandle(repo.Handle, a.DID)
	dns.SetHandle("impostor.sim.test", a.DID)
	dns.SetFault(simdns.TXTName("broken.sim.test"), simdns.ServerFailure)
	n.reload(pds(a.Home()), resolveHandles(dns))

	require.JSONEq(t, fmt.Sprintf(`{"did": %q}`, did), n.resolveHandle(strings.ToUpper(repo.Handle)).Is(200).Body)
	want := fmt.Sprintf(`{"did": %q, "handle": %q, "pds": %q, "signing_key": %q}`, did, repo.Handle, a.Home().URL(), strings.TrimPrefix(repo.SigningKey, "did:key:"))
	require.JSONEq(t, want, n.miniDoc(did).Is(200).Body)
	require.JSONEq(t, want, n.miniDoc(repo.Handle).Is(200).Body)
	require.JSONEq(t, want, n.Do("GET", "/xrpc/com.bad-example.identity.resolveMiniDoc?identifier="+did, "").Is(200).Body)
	n.resolveHandle("impostor.sim.test").Is(400, "HandleNotFound", "does not claim it")
	n.resolveHandle("nobody.sim.test").Is(400, "HandleNotFound")
	n.resolveHandle("broken.sim.test").Is(502, "UpstreamFailure")
	n.resolveHandle(did).Is(400, "InvalidRequest")
	n.miniDoc("").Is(400, "InvalidRequest")
	n.miniDoc("did:plc:aaaaaaaaaaaaaaaaaaaaaaaa").Is(400, "DidNotFound")

	n.reload(pds(a.Home()), resolveHandles(dns))
	n.resolveHandle(repo.Handle).Is(200)
	require.Equal(t, 1, dns.Queries(simdns.TXTName(repo.Handle)), "a reload keeps what is remembered")
	n.reload(pds(a.Home()), resolveHandles(nameServer(t)))
	n.miniDoc(did).Is(200, "handle.invalid")
	n.reload(pds(a.Home()), resolveHandles(dns))
	n.Admin("PUT", "/takedowns", `{"did": %q}`, did)
	n.miniDoc(did).Is(400, "RepoTakendown")
	n.resolveHandle(repo.Handle).Is(400, "HandleNotFound")
	n.reload(pds(a.Home()))
	n.miniDoc(did).Is(501)
}

func TestAnIdentityEventRenewsAHandle(t *testing.T) {
	dns := nameServer(t)
	n, a, out := relayOf(t, resolveHandles(dns))
	copied := start(t, n.net, mirror(n.Base), resolveHandles(dns))
	copied.AwaitConnected(1)
	handle := n.Repo(a.DID).Handle
	require.Zero(t, dns.Queries(simdns.TXTName(handle)), "relaying asks nothing")
	await := func(want string) {
		out.passes(a.Home(), a.Identity())
		for _, each := range []*node{n, copied} {
			testclient.Eventually(t, "the handle is "+want, func() bool { return strings.Contains(each.miniDoc(string(a.DID)).Body, want) })
		}
	}
	dns.SetHandle(handle, a.DID)
	await(handle)
	dns.SetTXT(simdns.TXTName(handle))
	await("handle.invalid")
	n.resolveHandle(handle).Is(400, "HandleNotFound")

	n.resolveHandle("renamed.sim.test").Is(400, "HandleNotFound")
	dns.SetHandle("renamed.sim.test", a.DID)
	a.Rename("renamed.sim.test")
	await("renamed.sim.test")
	n.resolveHandle("renamed.sim.test").Is(200)
}

func TestAnIndexDescribesOnlyItsOwnAccounts(t *testing.T) {
	n, a, _ := relayOf(t, resolveHandles(nameServer(t)), indexing(api.Filter{Mode: api.ModeFull}))
	n.AwaitIndexed(a)
	n.miniDoc(string(a.DID)).Is(200, "handle.invalid")
	n.miniDoc(string(n.net.NewAccount(a.Home(), plain).DID)).Is(400, "not synced")
}
