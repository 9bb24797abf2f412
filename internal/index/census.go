package index

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
)

const (
	// censusChunk is the most shelves that one call reads.
	censusChunk = 250_000
	// After a count that took several calls, the next waits this long.
	censusRest = time.Minute
)

// Census counts an index's records by collection. It adds up the counts that each
// shelf has anyway, so writing costs nothing more, and it works only while somebody
// asks: a chunk in each call. The zero value is ready to use.
type Census struct {
	mu sync.Mutex
	// done is the last count that ended, and running the one under way. Either may be nil.
	done, running *counting
	restUntil     time.Time
}

// counting is one pass over the shelves.
type counting struct {
	began time.Time
	// next is the key at which it goes on, or nil before its first chunk.
	next  []byte
	sizes map[uint32]size
}

type size struct {
	collection        uint32
	records, accounts int64
}

func newCounting() *counting { return &counting{began: time.Now(), sizes: map[uint32]size{}} }

// Largest returns up to limit collections, as of the last whole count, or of the first so far.
func (c *Census) Largest(ix *Index, limit int) (api.Census, error) {
	return c.largest(ix, limit, censusChunk)
}

func (c *Census) largest(ix *Index, limit, chunk int) (out api.Census, err error) {
	err = ix.view(func(tx *kv.Tx) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.running == nil && !time.Now().Before(c.restUntil) {
			c.running = newCounting()
		}
		if c.running != nil && c.running.advance(tx, countSpace.all(), chunk) {
			if c.running.next != nil {
				c.restUntil = time.Now().Add(censusRest)
			}
			c.done, c.running = c.running, nil
		}
		if out = cmp.Or(c.done, c.running).describe(tx, limit); c.done == nil {
			out.Counted = float64(numberIn(c.running.next[1:])-1) / float64(ix.state().LastRepo+1)
		}
		return nil
	})
	if err != nil {
		c.forget() // a failed read ends a scan as its last key would
	}
	return out, err
}

func (c *Census) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.done, c.running, c.restUntil = nil, nil, time.Time{}
}

// advance counts up to chunk more shelves with the prefix, and reports whether none is left.
func (c *counting) advance(tx *kv.Tx, prefix []byte, chunk int) (ended bool) {
	for key, value := range tx.Scan(prefix, c.next) {
		if chunk--; chunk < 0 {
			c.next = slices.Clone(key)
			return false
		}
		n := numberIn(key[5:])
		s := c.sizes[n]
		c.sizes[n] = size{n, s.records + intIn(value), s.accounts + 1}
	}
	return true
}

func (c *counting) describe(tx *kv.Tx, limit int) api.Census {
	sizes := slices.SortedFunc(maps.Values(c.sizes), func(a, b size) int {
		return cmp.Or(cmp.Compare(b.records, a.records), cmp.Compare(a.collection, b.collection))
	})
	out := api.Census{Collections: []api.CollectionCount{}, Total: int64(len(sizes)), Counted: 1, At: c.began.Unix()}
	for _, s := range sizes[:min(limit, len(sizes))] {
		name := string(tx.Get(nameSpace.number(s.collection)))
		out.Collections = append(out.Collections, api.CollectionCount{Collection: name, Records: s.records, Accounts: s.accounts})
	}
	return out
}

// CensusOf returns up to limit collections of one served account.
func (ix *Index) CensusOf(did syntax.DID, limit int) (out api.Census, err error) {
	err = ix.viewRepo(did, func(tx *kv.Tx, r *repo) error {
		c := newCounting()
		c.advance(tx, countSpace.number(r.number), math.MaxInt)
		out = c.describe(tx, limit)
		return nil
	})
	return out, err
}
