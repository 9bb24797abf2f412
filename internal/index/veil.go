package index

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
)

// repoSet has a bit for each repo's number.
type repoSet []uint64

func (s repoSet) has(n uint32) bool { return int(n/64) < len(s) && s[n/64]&(1<<(n%64)) != 0 }

func (s *repoSet) set(n uint32, member bool) {
	if member == s.has(n) {
		return
	}
	*s = append(*s, make(repoSet, max(int(n/64)+1-len(*s), 0))...)
	(*s)[n/64] ^= 1 << (n % 64)
}

// veil knows in memory whose links are withheld, since a query asks that of
// each row. It follows the stored covers and the operator's takedowns.
type veil struct {
	mu sync.RWMutex
	// someOut and allOut have the repos whose covers leave out some tallies, and all.
	hidden, someOut, allOut, takenDown repoSet
	unsettled                          map[uint32]bool
	// clearings counts the times that it has forgotten everything.
	clearings atomic.Int64
}

func (v *veil) hides(repo uint32) bool {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.hidden.has(repo) || v.takenDown.has(repo)
}

// covers reports whether the repo has a stored cover.
func (v *veil) covers(repo uint32) bool {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.hidden.has(repo) || v.someOut.has(repo)
}

// unsettledRepos returns up to limit of them, in no order.
func (v *veil) unsettledRepos(limit int) (repos []uint32) {
	v.mu.RLock()
	defer v.mu.RUnlock()
	for repo := range v.unsettled {
		if repos = append(repos, repo); len(repos) == limit {
			break
		}
	}
	return repos
}

func (v *veil) clear() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.clearings.Add(1)
	v.hidden, v.someOut, v.allOut, v.takenDown, v.unsettled = nil, nil, nil, nil, map[uint32]bool{}
}

func (v *veil) put(repo uint32, c cover) {
	v.edit(repo, func() {
		v.hidden.set(repo, c.hidden)
		v.someOut.set(repo, c.below != 0)
		v.allOut.set(repo, c.below == allTallies)
	})
}

func (v *veil) takeDown(repo uint32, down bool) {
	v.edit(repo, func() { v.takenDown.set(repo, down) })
}

func (v *veil) edit(repo uint32, change func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	change()
	settled := !v.someOut.has(repo)
	if v.hidden.has(repo) || v.takenDown.has(repo) {
		settled = v.allOut.has(repo)
	}
	if delete(v.unsettled, repo); !settled {
		v.unsettled[repo] = true
	}
}

// takedowns is what the veil has been told of the operator's takedowns. They do
// not wait for the log, which on a mirror never tells of them.
type takedowns struct {
	// stale is set if numbers lacks some that it could have.
	stale atomic.Bool

	mu       sync.Mutex
	revision int64
	numbers  map[syntax.DID]uint32
}

// noteTakedowns costs next to nothing unless they have changed.
func (ix *Index) noteTakedowns() error {
	d := &ix.takedowns
	d.mu.Lock()
	defer d.mu.Unlock()
	revision, stale := ix.deps.Accounts.TakedownRevision(), d.stale.Swap(false) || d.numbers == nil
	if revision == d.revision && !stale {
		return nil
	}
	numbers := map[syntax.DID]uint32{}
	err := ix.store.View(func(tx *kv.Tx) error {
		for _, did := range ix.deps.Accounts.AllTakenDown() {
			n, known := d.numbers[did]
			if !known || n == 0 && stale {
				r, err := loadRepo(tx, did)
				if n = r.number; err != nil {
					return err
				}
			}
			numbers[did] = n
		}
		return nil
	})
	if err != nil {
		d.stale.Store(true)
		return err
	}
	for did, n := range d.numbers {
		if _, down := numbers[did]; !down {
			ix.veil.takeDown(n, false)
		}
	}
	for _, n := range numbers {
		ix.veil.takeDown(n, n != 0)
	}
	d.revision, d.numbers = revision, numbers
	return nil
}

// applyLinks brings memory in line with a transaction that has become visible.
func (t *txn) applyLinks(was linkState) {
	if t.Links.On != was.On {
		t.ix.veil.clear()
		t.ix.takedowns.stale.Store(true)
	}
	if t.linking == nil {
		return
	}
	for repo, c := range t.linking.covers {
		t.ix.veil.put(repo, c)
	}
	if slices.ContainsFunc(t.linking.numbered, t.ix.deps.Accounts.IsTakenDown) {
		t.ix.takedowns.stale.Store(true)
	}
}
