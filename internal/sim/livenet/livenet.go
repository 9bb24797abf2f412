// Package livenet simulates the live network at its size, with its skew, its
// delays and the habits of its software. Each host has a loopback address of
// its own, so it needs Linux.
package livenet

import (
	"io"
	"math"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// LargeHosts is the glob that stands for *.host.bsky.network.
const LargeHosts = "127.1.*"

// The second byte of an address tells what is there.
const (
	largeBlock = 1 + iota
	otherBlock
	deadBlock
	serviceBlock
)

// The sizes of the live network's hosts, and the shares of its events.
const (
	largeHosts  = 89
	mediumHosts = 30
	largeShare  = 0.96
	topShare    = 0.025
)

var topAccounts = []int64{65_000, 42_000, 36_000, 12_000}

// Shape says how large a network is.
type Shape struct {
	// Listed hosts include the Alive ones, of which there must be at least 20.
	Listed, Alive int
	// The directory answers after LookupTime, and with 429 above LookupRate a second, unless that is 0.
	LookupTime time.Duration
	LookupRate int
}

// Network is the hosts, a relay that lists them, and a directory.
type Network struct {
	Authority *simnet.Authority
	Directory *simnet.Server
	Seed      *simnet.Server
	// Truth carries each event of an honest host the moment that it happens.
	Truth *simnet.Host

	// Listings counts the times that the seed has given its last page.
	Listings atomic.Int64
	// Lookups counts the directory's answers, and Refusals its 429s.
	Lookups, Refusals atomic.Int64
	// AliasConnections is how many subscribers read a host under a second name.
	AliasConnections atomic.Int64

	sim    *simnet.Network
	load   *simnet.Load
	rng    *rand.Rand
	placed [serviceBlock + 1]int
	hosts  []*host
	// bridge makes revs from a counter, and liar sends other hosts' commits.
	bridge, liar *host
	listed       []listing
	dead         []io.Closer

	mu       sync.Mutex
	accounts []*account
}

type host struct {
	*simnet.Host
	large bool
	// accounts is how many the seed counts, and seen how many have been active.
	accounts, seen int64
	// share is its part of the network's events.
	share float64
}

type listing struct {
	api.Host
	alive *host
}

// New starts a network.
func New(shape Shape) *Network {
	n := &Network{Authority: simnet.NewAuthority(), sim: simnet.New(1), rng: rand.New(rand.NewPCG(1, 2))}
	n.load, n.Truth = n.sim.NewLoad(0), n.sim.NewRelay()
	n.Truth.SetQuirks(simnet.Quirks{Window: 100_000})
	aliases := max(shape.Alive/100, 1)
	n.addHosts(shape.Alive - aliases)
	for i := range aliases {
		n.addAlias(n.hosts[(n.independents()+i*i)%len(n.hosts)])
	}
	n.addDead(shape.Listed - shape.Alive)
	n.rng.Shuffle(len(n.listed), func(i, j int) { n.listed[i], n.listed[j] = n.listed[j], n.listed[i] })

	n.Seed = n.sim.Serve(n.site(serviceBlock), n.listHosts)
	directory := n.site(serviceBlock)
	directory.Delay = shape.LookupTime / 2
	n.Directory = n.sim.Serve(directory, n.directory(shape))
	return n
}

// Close stops every server.
func (n *Network) Close() {
	n.sim.Close()
	for _, listener := range n.dead {
		_ = listener.Close()
	}
}

// site returns the next address of a block, 30 to 160 ms away.
func (n *Network) site(block byte) simnet.Site {
	i := n.placed[block]
	n.placed[block]++
	delay := time.Duration(30+n.rng.IntN(131)) * time.Millisecond
	return simnet.Site{IP: netip.AddrFrom4([4]byte{127, block, byte(i / 250), byte(1 + i%250)}), Authority: n.Authority, Delay: delay}
}

// independents is the index of the first host that is not large.
func (n *Network) independents() int { return n.placed[largeBlock] }

// LargeAccounts returns the size of the ith of n large hosts: 0.2 to 1.1 million, and mostly the former.
func LargeAccounts(i, n int) int64 {
	return int64(200_000 + 900_000*math.Pow(float64(i+1)/float64(n), 14))
}

func (n *Network) addHosts(total int) {
	large, medium := min(largeHosts, total/2), min(mediumHosts, total/5)
	n.addGroup(largeBlock, large, largeShare, func(i int) int64 { return LargeAccounts(i, large) })
	n.addGroup(otherBlock, 3, topShare, func(i int) int64 { return topAccounts[i] })
	n.addGroup(otherBlock, total-large-3, 1-largeShare-topShare, func(i int) int64 {
		if i <= medium {
			return max(topAccounts[3]/int64(1+3*i), 101)
		}
		return 1 + int64(n.rng.ExpFloat64()*4)
	})
	odd := n.hosts[large+3:]
	n.bridge, n.liar = n.hosts[large+1], odd[len(odd)-1]
	n.liar.share = 0
	odd[0].Reset(4.6e17)
	odd[1].SetQuirks(simnet.Quirks{NoPong: true})
	n.bridge.SetQuirks(simnet.Quirks{Inclusive: true})
}

// addGroup adds hosts that divide a share of the events by their size.
func (n *Network) addGroup(block byte, count int, share float64, accounts func(i int) int64) {
	var total int64
	for i := range count {
		h := &host{Host: n.sim.NewPDSAt(n.site(block)), large: block == largeBlock, accounts: accounts(i)}
		h.Reset(1 + n.rng.Int64N(1000*h.accounts))
		h.Intercept(func(w http.ResponseWriter, r *http.Request) bool { return n.serveAccount(h, w, r) })
		n.hosts, total = append(n.hosts, h), total+h.accounts
		n.listed = append(n.listed, listing{api.Host{Hostname: h.Name(), AccountCount: h.accounts, Status: api.HostActive}, h})
	}
	for _, h := range n.hosts[len(n.hosts)-count:] {
		h.share = share * float64(h.accounts) / float64(total)
	}
}

func (n *Network) addAlias(h *host) {
	alias := n.sim.Serve(n.site(otherBlock), func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "subscribeRepos") {
			n.AliasConnections.Add(1)
			defer n.AliasConnections.Add(-1)
		}
		if !n.serveAccount(h, w, r) {
			h.ServeHTTP(w, r)
		}
	})
	n.listed = append(n.listed, listing{api.Host{Hostname: alias.Name(), Status: api.HostActive}, h})
}

// addDead adds hosts that hang, hang up, have a bad certificate, or have only their proxy left.
func (n *Network) addDead(count int) {
	stranger := simnet.NewAuthority()
	for i := range count {
		site, item := n.site(deadBlock), api.Host{Seq: new(n.rng.Int64N(10_000)), AccountCount: n.rng.Int64N(3), Status: api.HostOffline}
		if i%60 == 0 {
			item.Status = api.HostBanned
		}
		if i%4 < 2 {
			listener := site.Listen()
			n.dead, item.Hostname = append(n.dead, listener), listener.Addr().String()
			if i%4 == 1 {
				go hangUp(listener)
			}
		} else {
			if i%4 == 2 {
				site.Authority = stranger
			}
			item.Hostname = n.sim.Serve(site, func(w http.ResponseWriter, _ *http.Request) {
				http.Error(w, "<html>Bad gateway</html>", http.StatusBadGateway)
			}).Name()
		}
		n.listed = append(n.listed, listing{Host: item})
	}
}

func hangUp(listener net.Listener) {
	for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
		_ = conn.Close()
	}
}

func (n *Network) listHosts(w http.ResponseWriter, r *http.Request) {
	start, _ := strconv.Atoi(r.URL.Query().Get("cursor"))
	limit, _ := strconv.Atoi(r.URL.Query().Get("limit"))
	start = min(max(start, 0), len(n.listed))
	end := min(start+min(max(limit, 200), 1000), len(n.listed))
	var page api.HostPage
	for _, item := range n.listed[start:end] {
		if item.alive != nil {
			item.Seq = new(item.alive.Seq())
		}
		page.Hosts = append(page.Hosts, item.Host)
	}
	if end < len(n.listed) {
		page.Cursor = strconv.Itoa(end)
	} else {
		n.Listings.Add(1)
	}
	w.Header().Set("Server", "livenet (atproto-relay)")
	simnet.Reply(w, http.StatusOK, page)
}

// serveAccount answers getRepoStatus. No host gives an export.
func (n *Network) serveAccount(h *host, w http.ResponseWriter, r *http.Request) bool {
	did := r.URL.Query().Get("did")
	if did == "" {
		return false
	}
	a, exists := n.find(syntax.DID(did))
	switch {
	case !exists || a.deleted || a.home != h && a.former != h:
		missing := api.Error{Name: "RepoNotFound"}
		if h.large {
			missing.Name = "NotFound"
		}
		simnet.Reply(w, http.StatusBadRequest, missing)
	case !strings.HasSuffix(r.URL.Path, "getRepoStatus"):
		simnet.Reply(w, http.StatusBadRequest, api.Error{Name: "InvalidRequest"})
	case a.home != h:
		simnet.Reply(w, http.StatusOK, api.RepoStatus{DID: did, Status: api.StatusDeactivated})
	default:
		simnet.Reply(w, http.StatusOK, api.RepoStatus{DID: did, Active: true})
	}
	return true
}
