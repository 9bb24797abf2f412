// Package simdns is a DNS server on loopback, so that no test asks the system's.
package simdns

import (
	"net"
	"strings"
	"sync"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/miekg/dns"
)

// Server knows only the names that it is given, and says that no other exists.
type Server struct {
	conn   net.PacketConn
	server *dns.Server

	mu    sync.Mutex
	names map[string]*name
}

type name struct {
	texts    []string
	loopback bool
	fault    Fault
	queries  int
}

// Fault is a way of failing to answer.
type Fault int

// The faults.
const (
	None Fault = iota
	ServerFailure
	Silence
)

// Start starts a server. It panics if it cannot listen.
func Start() *Server {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		panic(err)
	}
	s, started := &Server{conn: conn, names: map[string]*name{}}, make(chan struct{})
	s.server = &dns.Server{PacketConn: conn, Handler: dns.HandlerFunc(s.answer), NotifyStartedFunc: func() { close(started) }}
	go func() { _ = s.server.ActivateAndServe() }()
	<-started
	return s
}

// Address is the server's, with its port.
func (s *Server) Address() string { return s.conn.LocalAddr().String() }

// Close stops the server.
func (s *Server) Close() { _ = s.server.Shutdown() }

func (s *Server) with(domain string, use func(*name)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := strings.ToLower(dns.Fqdn(domain))
	if s.names[key] == nil {
		s.names[key] = new(name)
	}
	use(s.names[key])
}

// TXTName is the name that holds a handle's TXT records.
func TXTName(handle string) string { return "_atproto." + handle }

// SetHandle makes a handle name a DID.
func (s *Server) SetHandle(handle string, did syntax.DID) {
	s.SetTXT(TXTName(handle), "did="+string(did))
}

// SetTXT replaces a name's TXT records.
func (s *Server) SetTXT(domain string, texts ...string) {
	s.with(domain, func(n *name) { n.texts = texts })
}

// SetLoopback gives a name the address 127.0.0.1.
func (s *Server) SetLoopback(domain string) { s.with(domain, func(n *name) { n.loopback = true }) }

// SetFault spoils the answers about a name, or with None restores them.
func (s *Server) SetFault(domain string, f Fault) { s.with(domain, func(n *name) { n.fault = f }) }

// Queries counts the questions about a name.
func (s *Server) Queries(domain string) (count int) {
	s.with(domain, func(n *name) { count = n.queries })
	return count
}

func (s *Server) answer(w dns.ResponseWriter, query *dns.Msg) {
	q := query.Question[0] // the library refuses any other count
	var n name
	s.with(q.Name, func(known *name) { known.queries++; n = *known })

	reply := new(dns.Msg).SetReply(query)
	reply.Authoritative, reply.RecursionAvailable = true, true
	header := dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET}
	switch {
	case n.fault == Silence:
		return
	case n.fault == ServerFailure:
		reply.Rcode = dns.RcodeServerFailure
	case len(n.texts) == 0 && !n.loopback:
		reply.Rcode = dns.RcodeNameError
	case q.Qtype == dns.TypeTXT:
		for _, text := range n.texts {
			reply.Answer = append(reply.Answer, &dns.TXT{Hdr: header, Txt: []string{text}})
		}
	case q.Qtype == dns.TypeA && n.loopback:
		reply.Answer = []dns.RR{&dns.A{Hdr: header, A: net.IPv4(127, 0, 0, 1)}}
	}
	_ = w.WriteMsg(reply) // the asker may have gone
}
