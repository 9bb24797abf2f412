package index

import (
	"bytes"
	"encoding/binary"
	"iter"
	"net/http"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/backlink"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
)

// A count may pass linkBudget rows, and so may a page. A seek costs as much as seekCost of them.
const (
	linkBudget = 1 << 15
	seekCost   = 32
)

// LinkQuery selects links.
type LinkQuery struct {
	Subject backlink.Subject
	// Collection and Path may be empty, for any. A Path needs a Collection.
	Collection syntax.NSID
	Path       string
	// DIDs, if there are any, are the only accounts whose links are wanted.
	DIDs []syntax.DID
}

// LinkTotal is how many links a query selects. Accounts is distinct only within one path.
type LinkTotal struct {
	LinkCount
	// Incomplete is set while links are being built, and if counting ran out of its budget.
	Incomplete bool
}

// linkReader answers one query.
type linkReader struct {
	*kv.Tx
	veil *veil
	// prefix begins the keys of all links that are selected.
	prefix []byte
	// only has the wanted repos, if filtered is set.
	only     []uint32
	filtered bool
	// unsettled is taken before the view, so that it lacks no repo which has settled only since.
	unsettled []uint32
	budget    int
}

// viewLinks counts what a query selects, and then lets list go through it.
func (ix *Index) viewLinks(q LinkQuery, list func(*linkReader) error) (total LinkTotal, err error) {
	if !ix.linksWanted.Load() {
		return total, api.Errorf(http.StatusNotImplemented, "MethodNotImplemented", "this server's index keeps no backlinks")
	}
	if err := ix.Ready(); err != nil {
		return total, err
	}
	clearings := ix.veil.clearings.Load()
	if err := ix.noteTakedowns(); err != nil {
		return total, err
	}
	lr := &linkReader{veil: &ix.veil, filtered: len(q.DIDs) > 0, unsettled: ix.veil.unsettledRepos(linkBudget / seekCost), budget: linkBudget}
	s := ix.state().Links
	err = ix.store.View(func(tx *kv.Tx) error {
		lr.Tx, lr.prefix = tx, append(linkSpace.all(), q.Subject[:]...)
		if q.Collection != "" {
			lr.prefix = binary.BigEndian.AppendUint32(lr.prefix, ix.collectionNumber(tx, string(q.Collection)))
		}
		if q.Path != "" {
			lr.prefix = binary.BigEndian.AppendUint32(lr.prefix, uint32(backlink.ParsePath(q.Path)))
		}
		for _, did := range q.DIDs {
			r, err := loadRepo(tx, did)
			if err != nil {
				return err
			}
			if !lr.veil.hides(r.number) && !slices.Contains(lr.only, r.number) {
				lr.only = append(lr.only, r.number)
			}
		}
		total = lr.total()
		lr.budget = linkBudget
		err := list(lr)
		ix.litter.note(tx.Waste())
		return err
	})
	// Its view may have had links of which the veil knew nothing, or lacked those that the state spoke of.
	if err == nil && (ix.veil.clearings.Load() != clearings || !ix.linksWanted.Load()) {
		err = api.Errorf(http.StatusServiceUnavailable, "IndexNotReady", "backlinks were turned on or off during the query; try again")
	}
	total.Incomplete = total.Incomplete || !s.On || s.Build != nil
	return total, err
}

// CountLinks counts the links of the accounts that are served.
func (ix *Index) CountLinks(q LinkQuery) (LinkTotal, error) {
	return ix.viewLinks(q, func(*linkReader) error { return nil })
}

// spend reports whether the budget allows for a cost.
func (lr *linkReader) spend(cost int) bool {
	lr.budget -= cost
	return lr.budget >= 0
}

func (lr *linkReader) wants(repo uint32) bool {
	if lr.filtered {
		return slices.Contains(lr.only, repo)
	}
	return !lr.veil.hides(repo)
}

// position is a place among keys, and the way to go from there. With no key it is at the start.
type position struct {
	key    []byte
	rising bool
}

func (p position) isBefore(key []byte) bool {
	order := bytes.Compare(p.key, key)
	return p.key == nil || order != 0 && order < 0 == p.rising
}

// past returns the position beyond all of a topic's links.
func (p position) past(o topic) position {
	if p.key = o.key(linkSpace); p.rising {
		p.key = append(p.key, 0xff)
	}
	return p
}

// beyond yields the keys with a prefix that come after a position.
func (lr *linkReader) beyond(prefix []byte, p position) iter.Seq2[[]byte, []byte] {
	if p.rising {
		return lr.Scan(prefix, successor(p.key))
	}
	if end := kv.After(prefix); p.key == nil || bytes.Compare(p.key, end) > 0 {
		p.key = end
	}
	return lr.ScanBack(prefix, p.key)
}

// topics yields the selected topics that may have links beyond a position.
func (lr *linkReader) topics(p position) iter.Seq[topic] {
	return func(yield func(topic) bool) {
		if len(lr.prefix) > len(topic{}) {
			yield(topic(lr.prefix[1:]))
			return
		}
		for more := true; more; {
			more = false
			for key := range lr.beyond(lr.prefix, p) {
				o := topic(key[1:])
				p, more = p.past(o), yield(o)
				break
			}
		}
	}
}

func (lr *linkReader) total() (total LinkTotal) {
	for o := range lr.topics(position{rising: true}) {
		var c LinkCount
		if !lr.spend(3 * seekCost) {
			break
		}
		if n := tallyNumber(lr.Tx, o); n != 0 {
			c = lr.readTally(n)
		} else {
			for _, links := range lr.shares(o) {
				c.shift(0, links)
			}
		}
		total.Links, total.Accounts = total.Links+c.Links, total.Accounts+c.Accounts
	}
	total.Incomplete = lr.budget < 0
	return total
}

// shares returns how many links each wanted repo has in a topic with no tally.
func (lr *linkReader) shares(o topic) map[uint32]int64 {
	shares := map[uint32]int64{}
	for key := range lr.Scan(o.key(linkSpace), nil) {
		if !lr.spend(1) {
			break
		}
		if repo := linkerIn(key); lr.wants(repo) {
			shares[repo]++
		}
	}
	return shares
}

func (lr *linkReader) readTally(n uint32) (c LinkCount) {
	if lr.filtered {
		lr.spend(len(lr.only) * seekCost)
		for _, repo := range lr.only {
			c.shift(0, intIn(lr.Get(shareKey(repo, n))))
		}
		return c
	}
	c = loadTally(lr.Tx, n).LinkCount
	if !lr.spend(len(lr.unsettled) * seekCost) {
		return c
	}
	for _, repo := range lr.unsettled {
		share := intIn(lr.Get(shareKey(repo, n)))
		if share == 0 {
			continue
		}
		switch out, hidden := coverIn(lr.Get(coverSpace.number(repo))).leavesOut(n), lr.veil.hides(repo); {
		case hidden && !out:
			c.shift(share, 0)
		case out && !hidden:
			c.shift(0, share)
		}
	}
	return c
}
