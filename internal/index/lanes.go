package index

import (
	"math"
	"strings"
	"sync"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// Class is a kind of work. Each is served beside the others, not behind them.
type Class uint8

// The classes, most pressing first.
const (
	// Urgent holds accounts that are live, or that the operator asked for.
	Urgent Class = iota
	// Crawled holds accounts that a crawl or a filter change brought.
	Crawled
	// Audit holds accounts whose rev is to be compared with their PDS's.
	Audit

	classes = 3
)

const (
	// The crawl waits while this many of its repos are due, or queued at all.
	maxCrawlDue    = 10_000
	maxCrawlQueued = 2_000_000
	// One host counts for no more than this of those that are due, so that it cannot stop the crawl.
	maxCrawlDuePerHost = 1000
)

// Lane is the queue of one class for one host, in order of due time. Every
// tracked repo is in one: when it needs nothing, for its next audit.
type Lane struct {
	Class Class
	// Host is 0 for the repos that wait for a look-up, or need no host.
	Host endpoint.ID
}

const laneKeySize = 10

func (l Lane) key(in space) []byte {
	return append([]byte{byte(in), byte(l.Class)}, codec.Key(uint64(l.Host))...)
}

func (l Lane) entry(dueMS int64, did syntax.DID) []byte {
	return append(append(l.key(queueSpace), codec.Key(uint64(dueMS))...), did...)
}

// laneState is a lane's length and a time before which none of its unclaimed repos is due, or a change to those.
type laneState struct{ length, firstMS int64 }

// lanes spares the search for due work from reading every lane.
type lanes struct {
	changed task.Signal

	mu  sync.Mutex
	all map[Lane]laneState
	// claimed holds where each repo with a job under way was last passed over.
	claimed map[syntax.DID]claim
}

type claim struct {
	lane  Lane
	dueMS int64
}

func (ls *lanes) load(tx *kv.Tx) {
	ls.all, ls.claimed = map[Lane]laneState{}, map[syntax.DID]claim{}
	for key, length := range tx.Scan(laneSpace.all(), nil) {
		ls.all[Lane{Class(key[1]), endpoint.ID(codec.KeyValue(key[2:]))}] = laneState{length: intIn(length)}
	}
}

func (ls *lanes) apply(moves map[Lane]laneState) {
	if len(moves) == 0 {
		return
	}
	defer ls.changed.Broadcast()
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for lane, move := range moves {
		if addTo(ls.all, lane, move); ls.all[lane].length == 0 {
			delete(ls.all, lane)
		}
	}
}

func addTo(all map[Lane]laneState, lane Lane, move laneState) {
	if s, ok := all[lane]; ok {
		move = laneState{s.length + move.length, min(s.firstMS, move.firstMS)}
	}
	all[lane] = move
}

// requeue moves a repo's entry to where its state says.
func (t *txn) requeue(before, r *repo) {
	if r.unwanted() {
		r.lane.Host = 0
	} else if r.lane.Host == 0 && r.dueMS != before.dueMS {
		r.lane.Host = t.ix.likelyHost(r.did)
	}
	if r.lane == before.lane && r.dueMS == before.dueMS {
		return
	}
	if before.dueMS != 0 {
		t.Delete(before.lane.entry(before.dueMS, r.did))
		t.Queued[before.lane.Class]--
		addTo(t.moves, before.lane, laneState{-1, math.MaxInt64})
	}
	if r.dueMS != 0 {
		t.Put(r.lane.entry(r.dueMS, r.did), nil)
		t.Queued[r.lane.Class]++
		addTo(t.moves, r.lane, laneState{+1, r.dueMS})
	}
}

// likelyHost is who the repo's job will wait for. A wrong guess costs one Move.
func (ix *Index) likelyHost(did syntax.DID) endpoint.ID {
	if id, _ := ix.deps.Identities.Get(did); id.PDS.Host != "" {
		return endpoint.IDOf(id.PDS.Host)
	}
	if host, isWeb := strings.CutPrefix(string(did), "did:web:"); isWeb {
		return endpoint.IDOf(host)
	}
	return 0
}

func (t *txn) saveLanes() {
	for lane, move := range t.moves {
		if key := lane.key(laneSpace); move.length != 0 {
			t.putInt(key, intIn(t.Get(key))+move.length)
		}
	}
}

// Queued returns a channel that the next change of the queue closes.
func (ix *Index) Queued() <-chan struct{} { return ix.lanes.changed.Next() }

// DueLanes returns, in no order, the lanes that may have a job to claim.
func (ix *Index) DueLanes() (due []Lane) {
	if !ix.isReady() || ix.Err() != nil {
		return nil
	}
	ix.lanes.mu.Lock()
	defer ix.lanes.mu.Unlock()
	now := time.Now().UnixMilli()
	for lane, s := range ix.lanes.all {
		if s.firstMS <= now {
			due = append(due, lane)
		}
	}
	return due
}

// Claim returns a lane's earliest job that is due and not under way. Release must follow.
func (ix *Index) Claim(lane Lane) (job Job, found bool, err error) {
	ls, now := &ix.lanes, time.Now().UnixMilli()
	// A write that the view does not have reports its entries only after this.
	ls.mu.Lock()
	defer ls.mu.Unlock()
	s, ok := ls.all[lane]
	if !ok || s.firstMS > now {
		return job, false, nil
	}
	err = ix.store.View(func(tx *kv.Tx) error {
		from := lane.entry(s.firstMS, "")
		s.firstMS = math.MaxInt64
		for key := range tx.Scan(lane.key(queueSpace), from) {
			dueMS, did := int64(codec.KeyValue(key[laneKeySize:])), syntax.DID(key[laneKeySize+8:])
			if _, busy := ls.claimed[did]; busy {
				ls.claimed[did] = claim{lane, dueMS}
				continue
			}
			if s.firstMS = dueMS; dueMS > now {
				return nil
			}
			r, err := loadRepo(tx, did)
			job, found = r.job(), true
			return err
		}
		return nil
	})
	if err != nil {
		return job, false, err
	}
	if ls.all[lane] = s; found {
		ls.claimed[job.DID] = claim{lane, s.firstMS}
	}
	return job, found, nil
}

// Release lets a job's repo be claimed again.
func (ix *Index) Release(job Job) {
	ls := &ix.lanes
	defer ls.changed.Broadcast()
	ls.mu.Lock()
	defer ls.mu.Unlock()
	c := ls.claimed[job.DID]
	delete(ls.claimed, job.DID)
	if _, ok := ls.all[c.lane]; ok {
		addTo(ls.all, c.lane, laneState{firstMS: c.dueMS})
	}
}

// Backlogged reports whether the crawl should wait for the backfill.
func (ix *Index) Backlogged() bool {
	if !ix.isReady() || ix.state().Queued[Crawled] >= maxCrawlQueued {
		return true
	}
	ix.lanes.mu.Lock()
	defer ix.lanes.mu.Unlock()
	due, now := int64(0), time.Now().UnixMilli()
	for lane, s := range ix.lanes.all {
		switch {
		case lane.Class != Crawled || s.firstMS > now:
		case lane.Host == 0:
			due += s.length
		default:
			due += min(s.length, maxCrawlDuePerHost)
		}
	}
	return due >= maxCrawlDue
}
