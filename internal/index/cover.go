package index

import (
	"context"
	"math"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

const (
	allTallies = math.MaxUint32
	// settleChunk is how many shares one transaction moves.
	settleChunk = 4000
	// While no more than fewUnsettled repos wait, they get one transaction a tick, so
	// that one which keeps changing its status costs little. Counts are exact meanwhile.
	fewUnsettled = 64
)

// cover is how a repo's links are withheld. Its rows stay, and queries pass over
// them. Its shares leave the tallies in the background, in order of number, and
// come back in the reverse order. Until then it is unsettled, and each count
// makes up for it. So a change of status writes one row, however large the repo.
type cover struct {
	// hidden is set while the repo is untracked or inactive.
	hidden bool
	// below is the number of the first tally that has its share.
	below uint32
}

func (c cover) leavesOut(tally uint32) bool { return tally < c.below }

func coverIn(raw []byte) (c cover) {
	in := codec.NewReader(raw)
	in.Flags(&c.hidden)
	c.below = uint32(in.Uint())
	return c
}

func (t *txn) saveCover(repo uint32, c cover) {
	if c == (cover{}) {
		t.Delete(coverSpace.number(repo))
	} else {
		t.Put(coverSpace.number(repo), codec.Writer{}.Flags(c.hidden).Uint(uint64(c.below)))
	}
}

func (t *txn) cover(repo uint32) cover {
	c, changed := t.linking.covers[repo]
	if !changed && t.ix.veil.covers(repo) {
		c = coverIn(t.Get(coverSpace.number(repo)))
	}
	return c
}

// fitCover hides or shows a repo's links, as its state demands.
func (t *txn) fitCover(r *repo) {
	if !t.Links.On || r.number == 0 {
		return
	}
	if c := t.cover(r.number); c.hidden == r.visible() {
		t.linking.covers[r.number] = cover{!r.visible(), c.below}
	}
}

// settleLinks brings the tallies in line with who is withheld.
func (ix *Index) settleLinks(ctx context.Context) error {
	if !ix.state().Links.On {
		return nil
	}
	if err := ix.noteTakedowns(); err != nil {
		return err
	}
	for first := true; ctx.Err() == nil; first = false {
		repos := ix.veil.unsettledRepos(settleChunk / seekCost)
		if len(repos) == 0 || !first && len(repos) <= fewUnsettled {
			break
		}
		err := ix.write(func(t *txn) error {
			for room := settleChunk; t.Links.On && room > 0 && len(repos) > 0; repos = repos[1:] {
				room -= t.settle(repos[0], room)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// settle moves up to room of a repo's shares out of their tallies, or back in, and returns how many.
func (t *txn) settle(repo uint32, room int) (moved int) {
	c, hide := t.cover(repo), t.ix.veil.hides(repo)
	defer func() { t.linking.covers[repo] = c }()
	shares, end := t.ScanBack(shareSpace.number(repo), shareKey(repo, c.below)), uint32(0)
	if hide {
		shares, end = t.Scan(shareSpace.number(repo), shareKey(repo, c.below)), allTallies
	}
	for key, share := range shares {
		if moved == room {
			return moved
		}
		n, was, is := numberIn(key[5:]), int64(0), intIn(share)
		if c.below = n; hide {
			c.below, was, is = n+1, is, was
		}
		t.editTally(n, func(y *tally) { y.shift(was, is) })
		moved++
	}
	c.below = end
	return moved
}

func (ix *Index) loadCovers(tx *kv.Tx) {
	ix.veil.clear()
	for key, raw := range tx.Scan(coverSpace.all(), nil) {
		ix.veil.put(numberIn(key[1:]), coverIn(raw))
	}
}
