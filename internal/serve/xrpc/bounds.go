package xrpc

import (
	"encoding/json"
	"net/http"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
)

// One client may make a burst of requests, and then one every so often.
// requestCrawl has a limit of its own, since it makes the relay dial out.
const (
	requestBurst = 3000
	requestEvery = time.Second / 300
	crawlBurst   = 100
	crawlEvery   = time.Second
)

// A request that a mirror passes on holds a connection to its upstream for as long as it lasts.
const (
	maxPassed          = 2048
	maxPassedPerClient = 128
)

// coresPerListing is the share of the machine that listings get: one is made at a time for so many cores.
const coresPerListing = 4

// inTurn makes a page while few others are made. The answer is written after
// the turn, so a client that reads slowly holds up nobody.
func inTurn[Page any](c *call, build func() (Page, error)) error {
	ctx, cancel := c.context()
	defer cancel()
	if c.listings.Take(ctx) != nil {
		return api.Errorf(http.StatusServiceUnavailable, "ServiceUnavailable", "the server is shutting down")
	}
	body, err := func() ([]byte, error) {
		defer c.listings.Free()
		page, err := build()
		if err != nil {
			return nil, err
		}
		return json.Marshal(page)
	}()
	if err == nil {
		httpio.Send(c.W, http.StatusOK, "application/json", append(body, '\n'))
	}
	return err
}

// passing counts the requests that are being passed on.
type passing struct {
	mu       sync.Mutex
	total    int
	byClient map[string]int
}

func (p *passing) enter(client string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.total >= maxPassed || p.byClient[client] >= maxPassedPerClient {
		return false
	}
	p.total++
	p.byClient[client]++
	return true
}

func (p *passing) leave(client string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.total--
	if p.byClient[client]--; p.byClient[client] == 0 {
		delete(p.byClient, client)
	}
}
