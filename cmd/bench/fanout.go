package main

import (
	"fmt"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// fanout puts Rainbow, which has no TLS, behind Caddy's proxy, and counts the CPU of both.
func (b *bench) fanout() {
	rows := chosen(row{name: "tls500", rate: 500, secure: true, target: true}, row{name: "plain2000", rate: 2000})
	_, warmUp, all := b.standard(rows[len(rows)-1].events())
	upstream, authority, results := b.net.NewRelay(), simnet.NewAuthority(), newTable("delivery")
	measure := func(r row, s *subject, peerCost float64) float64 {
		defer rewind(upstream)
		defer s.Kill()
		if s.behind != nil {
			defer s.behind.Kill()
		}
		awaitSubscribers(1, upstream)
		timed := warm(s, through(upstream, warmUp[:100]), 100)
		consumers := append([]*consumer{timed}, s.subscribeMany(fullConsumers-1, wholeFirehose)...)
		time.Sleep(time.Second)
		name, n := s.name, r.events()
		s.name = fmt.Sprint(r.name, " ", name)
		u := b.pacedAt(r.rate, s, through(upstream, all[:n]), fullConsumers*n, consumers...)
		results.add(r, name, sample{u, u.per(fullConsumers * n), peerCost, u.rate(n)})
		return u.per(fullConsumers * n)
	}
	for range *runs {
		for _, r := range rows {
			var peerCost float64
			if !*noPeers {
				s := b.rainbow(upstream)
				if r.secure {
					proxy := b.secureCaddy(pureGo, authority, "", "reverse_proxy "+s.url)
					proxy.name, proxy.behind, s = s.name+" behind Caddy", s, proxy
				}
				peerCost = measure(r, s, 0)
			}
			if r.secure {
				measure(r, b.secureHydrant(pureGo, authority, sources("mirror", upstream)), peerCost)
			} else {
				measure(r, b.hydrant(pureGo, sources("mirror", upstream)), peerCost)
			}
		}
	}
	results.print(rows)
}
