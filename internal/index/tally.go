package index

import (
	"encoding/binary"
	"math/rand/v2"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

// tallyRule says when a topic gets a tally: one new link in odds has its topic
// counted, and a tally is made if that finds least links. So a write seldom
// reads, and the chance that a topic passes least+k links without one is below
// e^(-k/odds). Only speed depends on chance: with or without a tally, a count is exact.
type tallyRule struct{ least, odds int }

// Under defaultTallyRule, a topic outgrows a query's budget with a chance of e^-126.
var defaultTallyRule = tallyRule{least: 512, odds: 256}

// LinkCount is a number of links, and of the accounts that they come from.
type LinkCount struct{ Links, Accounts int64 }

// shift replaces one account's number of links with another.
func (c *LinkCount) shift(was, is int64) {
	c.Links, c.Accounts = c.Links+is-was, c.Accounts+min(is, 1)-min(was, 1)
}

// tally is the stored count of a large topic. It is the sum of the repos' shares
// in it, apart from those that their covers leave out.
type tally struct {
	LinkCount
	// rows includes those.
	rows int64
}

// tallyNumber returns 0 for a topic that has no tally.
func tallyNumber(tx *kv.Tx, o topic) uint32 { return numberIn(tx.Get(o.key(topicSpace))) }

func loadTally(tx *kv.Tx, n uint32) tally {
	in := codec.NewReader(tx.Get(tallySpace.number(n)))
	return tally{LinkCount{in.Int(), in.Int()}, in.Int()}
}

func (t *txn) saveTally(n uint32, y tally) {
	if y.rows == 0 {
		t.Delete(tallySpace.number(n))
	} else {
		t.Put(tallySpace.number(n), codec.Writer{}.Int(y.Links).Int(y.Accounts).Int(y.rows))
	}
}

func (t *txn) editTally(n uint32, change func(*tally)) {
	y, ok := t.linking.tallies[n]
	if !ok {
		y = loadTally(t.Tx, n)
	}
	change(&y)
	t.linking.tallies[n] = y
}

func shareKey(repo, tally uint32) []byte {
	return binary.BigEndian.AppendUint32(shareSpace.number(repo), tally)
}

func linkerKey(tally, repo uint32, rkey string) []byte {
	return append(binary.BigEndian.AppendUint32(linkerSpace.number(tally), repo), rkey...)
}

// enter adds a link to tally n, or with a sign of -1 takes it out.
func (t *txn) enter(n uint32, l linkRow, sign int64) {
	if sign > 0 {
		t.Put(linkerKey(n, l.repo, l.rkey), nil)
	} else {
		t.Delete(linkerKey(n, l.repo, l.rkey))
	}
	share := intIn(t.Get(shareKey(l.repo, n)))
	t.putInt(shareKey(l.repo, n), share+sign)
	t.editTally(n, func(y *tally) {
		if !t.cover(l.repo).leavesOut(n) {
			y.shift(share, share+sign)
		}
		if y.rows += sign; y.rows == 0 {
			t.Delete(l.topic.key(topicSpace))
		}
	})
}

// considerTally may make a tally for a topic that has none.
func (t *txn) considerTally(o topic) {
	if rand.N(t.ix.tallyRule.odds) != 0 {
		return
	}
	var rows []linkRow
	for key := range t.Scan(o.key(linkSpace), nil) {
		rows = append(rows, linkIn(key))
	}
	if len(rows) < t.ix.tallyRule.least {
		return
	}
	t.Links.LastTally++
	t.Put(o.key(topicSpace), binary.BigEndian.AppendUint32(nil, t.Links.LastTally))
	for _, l := range rows {
		t.enter(t.Links.LastTally, l, +1)
	}
}
