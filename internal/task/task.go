// Package task owns goroutines: it cancels them, waits for them, and keeps
// their panics from ending the process, which also serves Caddy's other sites.
package task

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"go.uber.org/zap"
)

// Group is a set of goroutines with one lifetime.
type Group struct {
	ctx    context.Context
	cancel context.CancelFunc
	log    *zap.Logger

	mu sync.Mutex // orders Go against Stop
	wg sync.WaitGroup
}

// NewGroup returns a group that also ends when parent does.
func NewGroup(parent context.Context, log *zap.Logger) *Group {
	ctx, cancel := context.WithCancel(parent)
	return &Group{ctx: ctx, cancel: cancel, log: log}
}

// Context ends when the group stops.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs fn once, unless the group has stopped.
func (g *Group) Go(fn func(context.Context)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() == nil {
		g.wg.Go(func() { g.run(fn) })
	}
}

// Keep runs fn, and runs it again after a pause if it panics.
func (g *Group) Keep(fn func(context.Context)) {
	g.Go(func(ctx context.Context) {
		for !g.run(fn) {
			if !Sleep(ctx, time.Second) {
				return
			}
		}
	})
}

// Every runs fn at an interval.
func (g *Group) Every(interval time.Duration, fn func(context.Context)) {
	g.Keep(func(ctx context.Context) {
		for Sleep(ctx, interval) {
			fn(ctx)
		}
	})
}

func (g *Group) run(fn func(context.Context)) (returned bool) {
	return Recover(g.log, func() error { fn(g.ctx); return nil }) == nil
}

// Stop cancels the goroutines and waits for them. A nil group is stopped.
func (g *Group) Stop() {
	if g == nil {
		return
	}
	g.mu.Lock()
	g.cancel()
	g.mu.Unlock()
	g.wg.Wait()
}

// Recover calls fn, and logs and returns a panic as an error.
func Recover(log *zap.Logger, fn func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v", p)
			log.Error("recovered from a panic; please report it", zap.Error(err), zap.Stack("stack"))
		}
	}()
	return fn()
}

// Sleep waits for d, and returns false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool { return SleepOr(ctx, d, nil) }

// SleepOr is Sleep that also ends, with true, when wake is ready.
func SleepOr(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	if d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-wake:
		}
	}
	return ctx.Err() == nil
}

// Backoff returns the pause before retry number attempt, counted from 1: first,
// doubled each time up to limit, less a random share of up to a half.
func Backoff(attempt int, first, limit time.Duration) time.Duration {
	d := first
	for ; attempt > 1 && d < limit; attempt-- {
		d *= 2
	}
	d = min(d, limit)
	return d - rand.N(d/2+1)
}

// Bell wakes one waiter. Rings that nobody has heard yet merge into one.
type Bell chan struct{}

// NewBell returns a silent bell.
func NewBell() Bell { return make(Bell, 1) }

// Ring never blocks.
func (b Bell) Ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Signal wakes every waiter. The zero value is ready to use.
type Signal struct {
	mu sync.Mutex
	ch chan struct{}
}

// Next returns a channel that the next Broadcast closes. Take it before
// checking the condition that it announces.
func (s *Signal) Next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

// Broadcast wakes the waiters.
func (s *Signal) Broadcast() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

// Until waits for done to return true, checking after each Broadcast.
func (s *Signal) Until(ctx context.Context, done func() bool) error {
	for !done() {
		next := s.Next()
		if done() {
			break
		}
		select {
		case <-next:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Slots bounds how many of something happen at once, first come first served.
type Slots chan struct{}

// Take waits for a free slot.
func (s Slots) Take(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	default:
	}
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Free returns a slot.
func (s Slots) Free() { <-s }
