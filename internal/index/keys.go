package index

import (
	"encoding/binary"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
)

// space is the first byte of a key, and says what the rest is. Repos and
// collections are numbered in order of first use, and keep their numbers for
// good. docs/index.md lists the spaces; a new kind of row takes a new one.
type space byte

const (
	// A DID: its repo.
	repoSpace space = 'a'
	// A repo's number: its DID.
	didSpace space = 'b'
	// A collection: its number. And the reverse.
	collectionSpace space = 'c'
	nameSpace       space = 'd'
	// A shelf: how many records it has.
	countSpace space = 'f'
	// A lane: how many repos wait in it. A lane, a due time and a DID: nothing.
	laneSpace  space = 'g'
	queueSpace space = 'h'
	// A DID: how far its records have been sent again.
	republishSpace space = 'i'
	// A stretch of repos that holds deleted content: the newest id at the time.
	scrubSpace space = 'j'
	// A name: the state, or the filter that the content reflects.
	metaSpace space = 'k'

	// A collection's number and a DID that has it: nothing.
	memberSpace space = 'm'
	// A place: its record, or the grave that its deletion left.
	graveSpace  space = 'q'
	recordSpace space = 'r'
	// An id: its event.
	eventSpace space = 's'

	// A topic, a record key and a repo: nothing.
	linkSpace space = 't'
	// A large topic: the number of its tally. That number: the tally.
	topicSpace space = 'u'
	tallySpace space = 'v'
	// A tally's number, a repo and a record key: nothing.
	linkerSpace space = 'w'
	// A repo and a tally's number: how many of its links are the repo's.
	shareSpace space = 'x'
	// A repo whose links are withheld, or lately were: its cover.
	coverSpace space = 'y'
)

// linkSpaces returns the range of all keys that concern links.
func linkSpaces() (start, end []byte) { return linkSpace.all(), kv.After(coverSpace.all()) }

// hotSpaces are read for each commit.
var hotSpaces = []byte{byte(repoSpace), byte(countSpace), byte(topicSpace), byte(tallySpace)}

func (s space) all() []byte { return []byte{byte(s)} }

func (s space) text(text string) []byte { return append(s.all(), text...) }

func (s space) did(did syntax.DID) []byte { return s.text(string(did)) }

func (s space) number(n uint32) []byte {
	return binary.BigEndian.AppendUint32(append(make([]byte, 0, 32), byte(s)), n)
}

func numberIn(b []byte) uint32 {
	if len(b) < 4 {
		return 0
	}
	return binary.BigEndian.Uint32(b)
}

// successor returns the first key after key.
func successor(key []byte) []byte { return append(key[:len(key):len(key)], 0) }

// shelf is one collection of one repo.
type shelf struct{ repo, collection uint32 }

func (s shelf) key(in space) []byte {
	return binary.BigEndian.AppendUint32(in.number(s.repo), s.collection)
}

// place is where a record is, or was.
type place struct {
	shelf
	rkey string
}

func (p place) key(in space) []byte { return append(p.shelf.key(in), p.rkey...) }

func placeIn(key []byte) place {
	return place{shelf{numberIn(key[1:]), numberIn(key[5:])}, string(key[9:])}
}

// collectionNumber returns 0 for a collection of which no record was ever stored.
func (ix *Index) collectionNumber(tx *kv.Tx, name string) uint32 {
	n, ok := ix.numbers.Get(name)
	if !ok {
		if n = numberIn(tx.Get(collectionSpace.text(name))); n != 0 {
			ix.numbers.Add(name, n)
		}
	}
	return n
}

// shelf numbers the repo and the collection, if they are new.
func (t *txn) shelf(r *repo, collection string) shelf {
	// A new number stays out of the shared cache, since the transaction may fail.
	n := t.numbered[collection]
	if n == 0 {
		n = t.ix.collectionNumber(t.Tx, collection)
	}
	if n == 0 {
		t.LastCollection++
		n = t.LastCollection
		t.numbered[collection] = n
		t.Put(collectionSpace.text(collection), binary.BigEndian.AppendUint32(nil, n))
		t.Put(nameSpace.number(n), []byte(collection))
	}
	return shelf{t.number(r), n}
}

func (t *txn) number(r *repo) uint32 {
	if r.number == 0 {
		t.LastRepo++
		r.number = t.LastRepo
		t.Put(didSpace.number(r.number), []byte(r.did))
		if t.linking != nil {
			t.linking.numbered = append(t.linking.numbered, r.did)
		}
	}
	return r.number
}
