package engine

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

// Describing the sources takes the lock of each. So a description serves for a
// time that grows with their number, and requests cannot make ingest wait more often.
const (
	agePerSource = 100 * time.Microsecond
	maxListAge   = 2 * time.Second
)

// hostList is the direct PDSes, as they were a moment ago.
type hostList struct {
	mu      sync.Mutex
	hosts   []api.Host
	expires time.Time
}

// all returns the hosts by name, and the result must not be changed. A host
// with two sources appears once, as the one that is connected.
func (l *hostList) all(in *ingest.Ingester) []api.Host {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if now.Before(l.expires) {
		return l.hosts
	}
	sources := in.Sources("")
	l.hosts, l.expires = nil, now.Add(min(time.Duration(len(sources))*agePerSource, maxListAge))
	for _, s := range sources {
		if !s.IsPDS {
			continue
		}
		host := api.Host{Hostname: s.Host, Seq: s.Cursor, AccountCount: s.Stats.Accounts, Status: s.Status, Reason: s.Reason}
		if last := len(l.hosts) - 1; last < 0 || l.hosts[last].Hostname != s.Host {
			l.hosts = append(l.hosts, host)
		} else if s.Connected {
			l.hosts[last] = host
		}
	}
	return l.hosts
}

// HostAdded makes sure that a host which has just been added is listed.
func (e *Engine) HostAdded(name string) {
	l := &e.hosts
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, listed := findHost(l.hosts, name); !listed {
		l.expires = time.Time{}
	}
}

func findHost(hosts []api.Host, name string) (i int, found bool) {
	return slices.BinarySearchFunc(hosts, name, func(h api.Host, name string) int { return cmp.Compare(h.Hostname, name) })
}
