// Package simnet is a simulated AT Protocol network on loopback, for the tests,
// the demo and the benchmark. Its commits are really signed, and are built with
// indigo's code, so they are independent of the code that verifies them.
//
// It panics where it cannot go on, since only a bug or a broken machine causes that.
package simnet

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(fmt.Errorf("simnet: %w", err))
	}
}

// Network is a PLC directory, with hosts and accounts.
type Network struct {
	PLC *Server
	// Lookups counts the requests that the PLC directory has answered.
	Lookups atomic.Int64

	clock syntax.TIDClock

	mu        sync.Mutex
	rng       *rand.Rand
	accounts  []*Account
	byDID     map[syntax.DID]*Account
	documents map[syntax.DID]*identity.DIDDocument
	hosts     []*Host
	servers   []*Server
	load      *Load
}

// New starts a network. The seed decides its DIDs and keys.
func New(seed uint64) *Network {
	n := &Network{
		rng: rand.New(rand.NewPCG(seed, 0)), byDID: map[syntax.DID]*Account{}, documents: map[syntax.DID]*identity.DIDDocument{},
	}
	n.PLC = n.serve(func(w http.ResponseWriter, r *http.Request) {
		n.Lookups.Add(1)
		n.serveDocument(w, syntax.DID(strings.TrimPrefix(r.URL.Path, "/")))
	})
	return n
}

func (n *Network) serve(handler http.HandlerFunc) *Server { return n.Serve(Site{}, handler) }

// Serve starts a server that closes with the network.
func (n *Network) Serve(site Site, handler http.HandlerFunc) *Server {
	s := site.Serve(handler)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.servers = append(n.servers, s)
	return s
}

// Close stops every server.
func (n *Network) Close() {
	n.mu.Lock()
	servers, hosts := n.servers, n.hosts
	n.mu.Unlock()
	for _, s := range servers {
		s.Close()
	}
	for _, h := range hosts {
		h.Disconnect()
	}
}

// SetDocument publishes a DID document. Nil tombstones the DID.
func (n *Network) SetDocument(did syntax.DID, doc *identity.DIDDocument) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.documents[did] = doc
}

func (n *Network) serveDocument(w http.ResponseWriter, did syntax.DID) {
	n.mu.Lock()
	doc, known := n.documents[did]
	load := n.load
	n.mu.Unlock()
	if !known && load != nil {
		doc = load.document(did)
	}
	switch {
	case doc != nil:
		Reply(w, http.StatusOK, doc)
	case known:
		http.Error(w, "tombstoned", http.StatusGone)
	default:
		http.Error(w, "not registered", http.StatusNotFound)
	}
}

// now returns a datetime later than any before it.
func (n *Network) now() string {
	return n.clock.Next().Time().Format("2006-01-02T15:04:05.000000Z")
}
