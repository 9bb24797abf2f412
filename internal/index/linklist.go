package index

import (
	"bytes"
	"encoding/binary"
	"iter"
	"maps"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

// Linker is a record that has a link.
type Linker struct {
	DID                   syntax.DID
	Collection, RKey, CID string
}

// LinkPage is a page of what links to a subject. Its Cursor is empty only if
// nothing follows: a page that has passed over much that is withheld ends early.
type LinkPage[Item any] struct {
	LinkTotal
	Items  []Item
	Cursor string
}

var errLinkCursor = api.Invalid("cursor is not one that this server gave for this query")

// Links returns a page of records, path by path, and in each by falling record
// key, or by rising key if reverse is set. A cursor is a place in that order, so
// no write makes a later page repeat or miss a link that stays.
func (ix *Index) Links(q LinkQuery, cursor string, limit int, reverse bool) (page LinkPage[Linker], err error) {
	page.LinkTotal, err = ix.viewLinks(q, func(lr *linkReader) error {
		at, subject := position{rising: reverse}, 1+len(q.Subject)
		if cursor != "" {
			at.key = append(slices.Clone(lr.prefix[:subject]), cursor...)
			if len(at.key) <= len(topic{}) || !bytes.HasPrefix(at.key, lr.prefix) {
				return errLinkCursor
			}
		}
		rows, next := lr.page(at, limit)
		names, size := map[uint32]string{}, 0
		for i, l := range rows {
			if size > maxPageBytes {
				next = rows[i-1].key()
				break
			}
			p := place{shelf{l.repo, l.topic.collection()}, l.rkey}
			rec, err := decodeRecord(lr.Get(p.key(recordSpace)))
			if err != nil {
				return err
			}
			if size += len(rec.cbor); names[p.collection] == "" {
				names[p.collection] = string(lr.Get(nameSpace.number(p.collection)))
			}
			page.Items = append(page.Items, Linker{lr.did(l.repo), names[p.collection], l.rkey, rec.cid().String()})
		}
		if next != nil {
			page.Cursor = string(next[subject:])
		}
		return nil
	})
	return page, err
}

func (lr *linkReader) did(repo uint32) syntax.DID { return syntax.DID(lr.Get(didSpace.number(repo))) }

// page returns the wanted links beyond a position, and if more may follow, the key to go on from.
func (lr *linkReader) page(at position, limit int) (rows []linkRow, next []byte) {
	for o := range lr.topics(at) {
		for key := range lr.candidates(o, at, limit+1) {
			switch {
			case !lr.wants(linkerIn(key)):
				if !lr.spend(1) {
					return rows, bytes.Clone(key)
				}
			case len(rows) == limit:
				return rows, rows[limit-1].key()
			default:
				rows = append(rows, linkIn(key))
			}
		}
		if !lr.spend(3 * seekCost) {
			return rows, at.past(o).key
		}
	}
	return rows, nil
}

// candidates yields, in order, keys of a topic's links beyond a position. The first few that are wanted are among them.
func (lr *linkReader) candidates(o topic, at position, few int) iter.Seq2[[]byte, []byte] {
	prefix, n := o.key(linkSpace), uint32(0)
	if lr.filtered {
		n = tallyNumber(lr.Tx, o)
	}
	if n == 0 {
		return lr.beyond(prefix, at)
	}
	var keys [][]byte
	for _, repo := range lr.only {
		// A link with the very record key of the position may lie on either side of it.
		own, from := linkerKey(n, repo, ""), position{rising: at.rising}
		if rest, within := bytes.CutPrefix(at.key, prefix); within {
			rkey, _, _ := bytes.Cut(rest, []byte{0})
			from.key = linkerKey(n, repo, string(rkey))
		}
		scan := lr.Scan(own, from.key)
		if !at.rising {
			if from.key != nil {
				from.key = successor(from.key)
			}
			scan = lr.beyond(own, from)
		}
		taken := 0
		for key := range scan {
			if link := (linkRow{o, string(key[len(own):]), repo}).key(); at.isBefore(link) {
				keys, taken = append(keys, link), taken+1
			}
			if taken == few {
				break
			}
		}
		lr.spend(seekCost)
	}
	if slices.SortFunc(keys, bytes.Compare); !at.rising {
		slices.Reverse(keys)
	}
	return func(yield func(key, _ []byte) bool) {
		for _, key := range keys {
			if !yield(key, nil) {
				return
			}
		}
	}
}

// LinkingDIDs returns a page of the accounts that have a link, in the order in
// which the index met them. The query must have a Path, and no DIDs.
func (ix *Index) LinkingDIDs(q LinkQuery, cursor string, limit int) (page LinkPage[syntax.DID], err error) {
	if cursor != "" && len(cursor) != 4 {
		return page, errLinkCursor
	}
	page.LinkTotal, err = ix.viewLinks(q, func(lr *linkReader) error {
		last := numberIn([]byte(cursor))
		for repo := range lr.linkers(topic(lr.prefix[1:]), last) {
			wanted := lr.wants(repo)
			if wanted && len(page.Items) == limit || !wanted && !lr.spend(1) {
				page.Cursor = string(binary.BigEndian.AppendUint32(nil, last))
				break
			}
			if last = repo; wanted {
				page.Items = append(page.Items, lr.did(repo))
			}
		}
		return nil
	})
	return page, err
}

// linkers yields the repos above after that have links in a topic, each once and in order.
func (lr *linkReader) linkers(o topic, after uint32) iter.Seq[uint32] {
	n := tallyNumber(lr.Tx, o)
	if n == 0 {
		repos := slices.Sorted(maps.Keys(lr.shares(o)))
		return slices.Values(slices.DeleteFunc(repos, func(repo uint32) bool { return repo <= after }))
	}
	return func(yield func(uint32) bool) {
		// A scan that meets many links of one repo starts again beyond them.
		for repeats := seekCost; repeats == seekCost; {
			repeats = 0
			for key := range lr.Scan(linkerSpace.number(n), linkerKey(n, after, "\xff")) {
				if repo := numberIn(key[5:]); repo != after {
					if after, repeats = repo, 0; !yield(repo) {
						return
					}
				} else if repeats++; repeats == seekCost {
					break
				} else {
					lr.spend(2)
				}
			}
		}
	}
}
