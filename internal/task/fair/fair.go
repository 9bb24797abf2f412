// Package fair shares out whatever hosts compete for, so that no host can make
// another wait for long: look-ups, probes, downloads and memory.
package fair

import (
	"container/list"
	"context"
	"sync"
)

// Limits divides a resource.
type Limits struct {
	// Floor is what a holder may always have, whatever the others hold.
	Floor int64
	// Each is the most for one holder, and Total for all, beyond their floors.
	Each, Total int64
}

// Admits reports whether a holder may take more. The size of the request plays
// no part, so a large one never starves, and a limit is passed by one request at most.
func (l Limits) Admits(own, total int64) bool {
	return own < l.Floor || own < l.Each && total < l.Total
}

// Pool is a resource that is taken and given back. Holders that wait are served
// in turn, and each one's requests in order.
type Pool[K comparable] struct {
	limits Limits

	mu      sync.Mutex
	total   int64
	holders map[K]*holder[K]
	// turns lists the holders that wait, and spare those that are served only when none of them can be.
	turns, spare list.List
}

type holder[K comparable] struct {
	key      K
	own      int64
	requests list.List
	// turn is the holder's place in queue, while it has requests.
	queue *list.List
	turn  *list.Element
}

type request struct {
	amount  int64
	granted chan struct{}
}

// NewPool returns a pool of which nothing is taken.
func NewPool[K comparable](limits Limits) *Pool[K] {
	return &Pool[K]{limits: limits, holders: map[K]*holder[K]{}}
}

// Take waits until the holder may have more. Unless it fails, Free must follow.
func (p *Pool[K]) Take(ctx context.Context, key K, amount int64) error {
	return p.take(ctx, key, amount, &p.turns)
}

// TakeSpare is Take for a holder whose work yields to that of all who call Take.
func (p *Pool[K]) TakeSpare(ctx context.Context, key K, amount int64) error {
	return p.take(ctx, key, amount, &p.spare)
}

// TryTake is Take that does not wait.
func (p *Pool[K]) TryTake(key K, amount int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	h := p.holder(key)
	defer p.tidy(h)
	return p.grantNow(h, amount)
}

// grantNow jumps no queue: whoever waits is not admitted, or Free would have served them.
func (p *Pool[K]) grantNow(h *holder[K], amount int64) bool {
	granted := h.turn == nil && p.limits.Admits(h.own, p.total)
	if granted {
		h.own, p.total = h.own+amount, p.total+amount
	}
	return granted
}

func (p *Pool[K]) take(ctx context.Context, key K, amount int64, queue *list.List) error {
	p.mu.Lock()
	h := p.holder(key)
	if p.grantNow(h, amount) {
		p.mu.Unlock()
		return nil
	}
	r := request{amount, make(chan struct{})}
	place := h.requests.PushBack(r)
	if h.turn == nil {
		h.queue, h.turn = queue, queue.PushBack(h)
	}
	p.mu.Unlock()

	select {
	case <-r.granted:
		return nil
	case <-ctx.Done():
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case <-r.granted:
		return nil
	default:
		h.requests.Remove(place)
		p.tidy(h)
		return ctx.Err()
	}
}

// Free gives back what was taken.
func (p *Pool[K]) Free(key K, amount int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	h := p.holder(key)
	h.own, p.total = h.own-amount, p.total-amount
	for h.turn != nil && h.own < p.limits.Floor {
		p.grantNext(h)
	}
	p.tidy(h)
	p.serve(&p.turns)
	p.serve(&p.spare)
}

// Held returns how much a holder has.
func (p *Pool[K]) Held(key K) int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if h := p.holders[key]; h != nil {
		return h.own
	}
	return 0
}

func (p *Pool[K]) serve(queue *list.List) {
	for turn := queue.Front(); turn != nil && p.total < p.limits.Total; {
		h, next := turn.Value.(*holder[K]), turn.Next()
		if p.limits.Admits(h.own, p.total) {
			if p.grantNext(h); next == nil {
				next = h.turn
			}
		}
		turn = next
	}
}

// grantNext serves a holder's oldest request, and sends the holder to the back.
func (p *Pool[K]) grantNext(h *holder[K]) {
	r := h.requests.Remove(h.requests.Front()).(request)
	h.own, p.total = h.own+r.amount, p.total+r.amount
	close(r.granted)
	h.queue.MoveToBack(h.turn)
	p.tidy(h)
}

func (p *Pool[K]) holder(key K) *holder[K] {
	h := p.holders[key]
	if h == nil {
		h = &holder[K]{key: key}
		p.holders[key] = h
	}
	return h
}

// tidy forgets what no longer holds of h, so that a pool's size follows its use.
func (p *Pool[K]) tidy(h *holder[K]) {
	if h.requests.Len() > 0 {
		return
	}
	if h.turn != nil {
		h.queue.Remove(h.turn)
		h.queue, h.turn = nil, nil
	}
	if h.own == 0 {
		delete(p.holders, h.key)
	}
}
