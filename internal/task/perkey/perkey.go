// Package perkey keeps bounded, per-key memory: rate limits and recent facts.
package perkey

import (
	"context"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"
)

const maxKeys = 50_000

// Recent returns a cache that forgets its least recently used keys.
func Recent[K comparable, V any]() *lru.Cache[K, V] {
	cache, _ := lru.New[K, V](maxKeys) // fails only for a size below 1
	return cache
}

// Limiter is a token bucket for each key.
type Limiter[K comparable] struct {
	every   time.Duration
	burst   int
	buckets *lru.Cache[K, *rate.Limiter]
}

// NewLimiter allows each key a burst, and then one use every so often.
func NewLimiter[K comparable](every time.Duration, burst int) *Limiter[K] {
	return &Limiter[K]{every: every, burst: burst, buckets: Recent[K, *rate.Limiter]()}
}

func (k *Limiter[K]) bucket(key K) *rate.Limiter {
	if b, ok := k.buckets.Get(key); ok {
		return b
	}
	b := rate.NewLimiter(rate.Every(k.every), k.burst)
	if earlier, ok, _ := k.buckets.PeekOrAdd(key, b); ok {
		return earlier
	}
	return b
}

// Allow takes a token if there is one.
func (k *Limiter[K]) Allow(key K) bool { return k.bucket(key).Allow() }

// Wait takes a token, waiting for one if need be.
func (k *Limiter[K]) Wait(ctx context.Context, key K) error { return k.bucket(key).Wait(ctx) }
