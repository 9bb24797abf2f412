package index

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/backlink"
)

// A link is one row, written without reading anything but whether its topic has
// a tally (tally.go). Most topics have a few links, which a query counts one by one.

// topic is a subject, with the collection and the path from which it is linked to.
type topic [len(backlink.Subject{}) + 8]byte

func topicOf(l backlink.Link, collection uint32) topic {
	return topic(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(l.Subject[:], collection), uint32(l.Path)))
}

func (o topic) key(in space) []byte { return append(append(make([]byte, 0, 48), byte(in)), o[:]...) }

func (o topic) collection() uint32 { return numberIn(o[len(backlink.Subject{}):]) }

// linkRow is a link. A topic's rows are in the order of their record keys, which is mostly that of time.
type linkRow struct {
	topic topic
	rkey  string
	repo  uint32
}

func (l linkRow) key() []byte {
	return binary.BigEndian.AppendUint32(append(append(l.topic.key(linkSpace), l.rkey...), 0), l.repo)
}

func linkIn(key []byte) linkRow {
	return linkRow{topic(key[1:]), string(key[1+len(topic{}) : len(key)-5]), linkerIn(key)}
}

// linkerIn returns the repo of a link's key.
func linkerIn(key []byte) uint32 { return numberIn(key[len(key)-4:]) }

// linkState is the part of the state that concerns links. It is zero while they are off.
type linkState struct {
	On        bool       `json:"on"`
	Count     int64      `json:"count"`
	LastTally uint32     `json:"last_tally,omitempty"`
	Build     *linkBuild `json:"build,omitempty"`
}

// has reports whether the record at a place, if there is one, has its links stored.
func (s *linkState) has(p place) bool {
	return s.On && (s.Build == nil || p.repo > s.Build.LastRepo || bytes.Compare(p.key(recordSpace), s.Build.Next) < 0)
}

// linkChanges gathers what many of a transaction's links change. It is nil while links are off.
type linkChanges struct {
	tallies map[uint32]tally
	covers  map[uint32]cover
	// numbered has the repos that it has given a number.
	numbered []syntax.DID
	// rows counts the links that it has added or removed.
	rows int
}

// chunkLinks bounds a transaction as chunkRecords does, since a small record can have hundreds.
const chunkLinks = 1 << 13

// linksFull reports whether work that can go on in another transaction should.
func (t *txn) linksFull() bool { return t.linking != nil && t.linking.rows >= chunkLinks }

// relink changes a place's links from those of one content to those of another.
func (t *txn) relink(p place, old, next content) {
	if !t.Links.has(p) || old.equal(next) {
		return
	}
	was, is := backlink.In(old.cbor), backlink.In(next.cbor)
	for _, l := range was {
		if !slices.Contains(is, l) {
			t.removeLink(linkRow{topicOf(l, p.collection), p.rkey, p.repo})
		}
	}
	for _, l := range is {
		if !slices.Contains(was, l) {
			t.addLink(linkRow{topicOf(l, p.collection), p.rkey, p.repo})
		}
	}
}

func (t *txn) addLink(l linkRow) {
	t.Links.Count++
	t.linking.rows++
	t.Put(l.key(), nil)
	if n := tallyNumber(t.Tx, l.topic); n != 0 {
		t.enter(n, l, +1)
	} else {
		t.considerTally(l.topic)
	}
}

func (t *txn) removeLink(l linkRow) {
	t.Links.Count--
	t.linking.rows++
	t.Delete(l.key())
	if n := tallyNumber(t.Tx, l.topic); n != 0 {
		t.enter(n, l, -1)
	}
}

func (t *txn) saveLinks() {
	if t.linking == nil {
		return
	}
	for n, y := range t.linking.tallies {
		t.saveTally(n, y)
	}
	for repo, c := range t.linking.covers {
		t.saveCover(repo, c)
	}
}
