package simnet

import (
	"cmp"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Server is an HTTP server on loopback whose answers a test can take over.
type Server struct {
	site      Site
	name      string
	http      *http.Server
	intercept atomic.Pointer[Interceptor]
}

// Interceptor answers a request in the server's place, if it returns true.
type Interceptor func(http.ResponseWriter, *http.Request) bool

// Site is where a server stands. The zero value is plain HTTP on localhost.
type Site struct {
	// IP is a loopback address. Only Linux has more than one.
	IP netip.Addr
	// Authority, if set, certifies the IP for TLS.
	Authority *Authority
	// Delay is added to each answer and each frame, and twice to a TLS handshake.
	Delay time.Duration
}

// Listen opens a port at the site.
func (s Site) Listen() net.Listener {
	ip := cmp.Or(s.IP, netip.AddrFrom4([4]byte{127, 0, 0, 1}))
	if !ip.IsLoopback() {
		check(fmt.Errorf("%s is not on loopback", ip))
	}
	return must(net.Listen("tcp", netip.AddrPortFrom(ip, 0).String()))
}

// Serve starts a server on localhost.
func Serve(handler http.HandlerFunc) *Server { return Site{}.Serve(handler) }

// Serve starts a server at the site.
func (s Site) Serve(handler http.HandlerFunc) *Server {
	listener := s.Listen()
	server := &Server{site: s, name: listener.Addr().String()}
	if !s.IP.IsValid() {
		server.name = fmt.Sprintf("localhost:%d", listener.Addr().(*net.TCPAddr).Port)
	}
	server.http = &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(s.Delay)
		if intercept := server.intercept.Load(); intercept == nil || *intercept == nil || !(*intercept)(w, r) {
			handler(w, r)
		}
	})}
	if s.Authority == nil {
		go func() { _ = server.http.Serve(listener) }()
		return server
	}
	certificate := sync.OnceValue(func() *tls.Certificate { return s.Authority.Issue(s.IP) })
	server.http.ErrorLog = log.New(io.Discard, "", 0) // clients hang up in handshakes
	server.http.TLSConfig = &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		time.Sleep(2 * s.Delay)
		return certificate(), nil
	}}
	go func() { _ = server.http.ServeTLS(listener, "", "") }()
	return server
}

// Name is the server's host, with its port.
func (s *Server) Name() string { return s.name }

// URL is the server's base URL.
func (s *Server) URL() string {
	if s.site.Authority != nil {
		return "https://" + s.name
	}
	return "http://" + s.name
}

// Close stops the server.
func (s *Server) Close() { _ = s.http.Close() }

// Intercept sets the interceptor, or removes it if given nil.
func (s *Server) Intercept(i Interceptor) { s.intercept.Store(&i) }

// Refuse answers with the status every request whose URL contains part.
func (s *Server) Refuse(part string, status int) {
	s.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		refused := strings.Contains(r.URL.String(), part)
		if refused {
			http.Error(w, "<html>no</html>", status)
		}
		return refused
	})
}

// Reply writes a JSON answer.
func Reply[T any](w http.ResponseWriter, status int, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value)
}
