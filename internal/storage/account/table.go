package account

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/didrows"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/overlay"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	listsBucket  store.Bucket = "account_lists"
	countsBucket store.Bucket = "host_counts"
)

// List is the key prefix of a set of accounts that follows from their state.
type List string

// The lists that are not per host.
const (
	// TakenDown lists the accounts that the operator took down.
	TakenDown List = "d"
	// Owed lists the active accounts that are owed a #sync.
	Owed List = "o"
	// Disputed lists the accounts whose holds may have been lifted unseen.
	Disputed List = "q"

	held List = "h"
)

// Throttled lists the accounts that wait for room on a host.
func Throttled(host endpoint.ID) List { return "t" + List(codec.Key(uint64(host))) }

// HeldBy lists the accounts that a relay withholds.
func HeldBy(source endpoint.ID) List { return held + List(codec.Key(uint64(source))) }

func (a *Account) lists() (lists []List) {
	for _, h := range a.Holds {
		lists = append(lists, HeldBy(h.Source))
	}
	switch {
	case a.TakenDown:
		return append(lists, TakenDown)
	case a.Throttled:
		return append(lists, Throttled(a.Host))
	case a.Disputed:
		return append(lists, Disputed)
	case a.Missed && !a.Standing().Inactive:
		return append(lists, Owed)
	}
	return lists
}

// Counts is how many accounts a host has. Guests includes those that have always been throttled.
type Counts struct{ Active, Throttled, Guests int64 }

// share is what the account adds to its host's counts.
func (a *Account) share() (c Counts) {
	switch {
	case a.Counted():
		c.Active = 1
	case a.Throttled && !a.TakenDown:
		c.Throttled = 1
	}
	if a.Guest {
		c.Guests = 1
	}
	return c
}

// Table is every account, with the lists and counts that follow from them.
// Reads are safe at any time; the caller keeps writes apart from each other
// and from freezing the overlays.
type Table struct {
	accounts, lists, hostCounts *overlay.Bucket

	mu        sync.RWMutex
	counts    map[endpoint.ID]Counts
	active    int64
	takenDown map[syntax.DID]bool
	// takedowns counts the changes of takenDown.
	takedowns int64
}

// Open loads the counts and the takedowns.
func Open(db *store.DB, rows didrows.Column) (*Table, error) {
	t := &Table{
		accounts: overlay.Over(db, rows), lists: overlay.New(db, listsBucket), hostCounts: overlay.New(db, countsBucket),
		counts: map[endpoint.ID]Counts{}, takenDown: map[syntax.DID]bool{},
	}
	dids, err := t.Members(TakenDown, "", math.MaxInt)
	if err != nil {
		return nil, err
	}
	for _, did := range dids {
		t.takenDown[did] = true
	}
	return t, db.View(func(tx *store.Tx) error {
		for key, value := range tx.Scan(countsBucket, nil, nil) {
			r := codec.NewReader(value)
			c := Counts{Active: r.Int(), Throttled: r.Int()}
			if len(r.Rest()) > 0 { // format version 1 ends here
				c.Guests = r.Int()
			}
			if r.Err() != nil {
				return fmt.Errorf("reading host counts: %w", r.Err())
			}
			t.counts[endpoint.ID(codec.KeyValue(key))] = c
			t.active += c.Active
		}
		return nil
	})
}

// Overlays returns what a checkpoint saves.
func (t *Table) Overlays() []*overlay.Bucket {
	return []*overlay.Bucket{t.accounts, t.lists, t.hostCounts}
}

// Get returns an account, or the zero Account.
func (t *Table) Get(did syntax.DID) (a Account, err error) {
	err = t.accounts.Read(string(did), func(raw []byte) error {
		a, err = Decode(raw)
		return err
	})
	if err != nil {
		err = fmt.Errorf("reading account: %w", err)
	}
	return a, err
}

// Put replaces before, which Get returned, with after. It returns after's stored form.
func (t *Table) Put(did syntax.DID, before, after *Account) []byte {
	encoded := after.Encode()
	t.accounts.Set(string(did), encoded)
	was, is := before.lists(), after.lists()
	if slices.Equal(was, is) && before.Host == after.Host && before.share() == after.share() {
		return encoded
	}
	for _, list := range was {
		t.lists.Set(string(list)+string(did), nil)
	}
	for _, list := range is {
		t.lists.Set(string(list)+string(did), []byte{1})
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.count(before, -1)
	t.count(after, +1)
	if before.TakenDown != after.TakenDown {
		t.takedowns++
	}
	if delete(t.takenDown, did); after.TakenDown {
		t.takenDown[did] = true
	}
	return encoded
}

func (t *Table) count(a *Account, sign int64) {
	c, share := t.counts[a.Host], a.share()
	if share == (Counts{}) {
		return
	}
	c = Counts{c.Active + sign*share.Active, c.Throttled + sign*share.Throttled, c.Guests + sign*share.Guests}
	t.counts[a.Host], t.active = c, t.active+sign*share.Active
	t.hostCounts.Set(string(codec.Key(uint64(a.Host))), codec.Writer{}.Int(c.Active).Int(c.Throttled).Int(c.Guests))
}

// Counts returns a host's counts.
func (t *Table) Counts(host endpoint.ID) Counts {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.counts[host]
}

// Active returns the number of active accounts on all hosts.
func (t *Table) Active() int64 {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.active
}

// IsTakenDown is cheap enough to ask for every delivery.
func (t *Table) IsTakenDown(did syntax.DID) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.takenDown[did]
}

// TakedownRevision changes whenever the answer of AllTakenDown does.
func (t *Table) TakedownRevision() int64 {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.takedowns
}

// AllTakenDown returns the accounts that the operator took down, in order.
func (t *Table) AllTakenDown() []syntax.DID {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Sorted(maps.Keys(t.takenDown))
}

// DIDs returns up to limit accounts that sort after after.
func (t *Table) DIDs(after syntax.DID, limit int) ([]syntax.DID, error) {
	return dids(t.accounts, "", after, limit)
}

// Members is DIDs for one list.
func (t *Table) Members(list List, after syntax.DID, limit int) ([]syntax.DID, error) {
	return dids(t.lists, string(list), after, limit)
}

// Holders returns the relays that withhold some account.
func (t *Table) Holders() (sources []endpoint.ID, err error) {
	for after := held; ; {
		keys, err := t.lists.Keys(string(held), string(after), 1)
		if err != nil || len(keys) == 0 {
			return sources, err
		}
		source := endpoint.ID(codec.KeyValue([]byte(keys[0][len(held):])))
		sources, after = append(sources, source), HeldBy(source)+"\xff"
	}
}

func dids(b *overlay.Bucket, prefix string, after syntax.DID, limit int) ([]syntax.DID, error) {
	keys, err := b.Keys(prefix, prefix+string(after), limit)
	out := make([]syntax.DID, len(keys))
	for i, key := range keys {
		out[i] = syntax.DID(key[len(prefix):])
	}
	return out, err
}
