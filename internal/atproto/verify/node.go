package verify

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

const (
	// maxNodeEntries is far beyond chance: a node has four entries on average.
	maxNodeEntries = 1024
	maxKeySize     = 1024

	// anyLayer asks decode to take the layer from the node, as for a root.
	anyLayer = -1
)

// node is one Merkle search tree node. Subtree i lies left of entry i, and the
// last subtree right of every entry.
type node struct {
	layer    int
	entries  []entry
	subtrees []subtree
}

type entry struct {
	key   []byte
	value car.CID
}

// subtree refers to a node. It is empty if it has neither cid nor node, and
// edited if it has only a node.
type subtree struct {
	cid  car.CID
	node *node
	// The keys below a stored subtree must lie strictly between these; nil is open.
	low, high []byte
}

func (s *subtree) empty() bool { return s.node == nil && !s.cid.Defined() }

// layerOf is the number of leading pairs of zero bits in the key's hash.
func layerOf(key []byte) int {
	digest := sha256.Sum256(key)
	return bits.LeadingZeros64(binary.BigEndian.Uint64(digest[:])) / 2
}

func sharedPrefix(a, b []byte) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// decode fills n from the block that at refers to, and checks its structure.
// It appends the expanded keys to keys, which it returns.
func (n *node) decode(block []byte, at *subtree, layer int, keys []byte) ([]byte, error) {
	r := dagcbor.NewReader(block)
	keys = n.read(&r, keys)
	err := r.End()
	if err == nil {
		err = n.check(at, layer)
	}
	if err != nil {
		return keys, reject.Errorf(reject.BadTree, "node %s: %v", at.cid, err)
	}
	return keys, nil
}

func (n *node) read(r *dagcbor.Reader, keys []byte) []byte {
	n.entries, n.subtrees = n.entries[:0], append(n.subtrees[:0], subtree{})
	if r.Map() != 2 {
		r.Fail(errors.New("a node has two fields"))
	}
	r.Key("e")
	count := r.Array()
	if count > maxNodeEntries {
		r.Fail(fmt.Errorf("more than %d entries", maxNodeEntries))
	}
	var previous []byte
	for ; count > 0 && r.Err() == nil; count-- {
		if r.Map() != 4 {
			r.Fail(errors.New("an entry has four fields"))
		}
		r.Key("k")
		suffix := r.Bytes()
		r.Key("p")
		prefix := r.Int()
		r.Key("t")
		right := car.ReadLink(r)
		r.Key("v")
		value := car.ReadLink(r)
		if prefix < 0 || prefix > int64(len(previous)) || len(suffix) == 0 || int(prefix)+len(suffix) > maxKeySize || !value.Defined() {
			r.Fail(errors.New("an entry has a bad key or value"))
			break
		}
		start := len(keys)
		keys = append(append(keys, previous[:prefix]...), suffix...)
		key := keys[start:len(keys):len(keys)]
		if sharedPrefix(previous, key) != int(prefix) {
			r.Fail(errors.New("a key is not fully compressed"))
		}
		n.entries = append(n.entries, entry{key, value})
		n.subtrees = append(n.subtrees, subtree{cid: right})
		previous = key
	}
	r.Key("l")
	n.subtrees[0].cid = car.ReadLink(r)
	return keys
}

func (n *node) check(at *subtree, layer int) error {
	if len(n.entries) == 0 && n.subtrees[0].empty() != (layer == anyLayer) {
		return errors.New("only the root of an empty tree may be empty, and no other root may lack keys")
	}
	n.layer = max(layer, 0)
	low := at.low
	for i, e := range n.entries {
		if l := layerOf(e.key); i == 0 && layer == anyLayer {
			n.layer = l
		} else if l != n.layer {
			return fmt.Errorf("key %.80q is on the wrong layer", e.key)
		}
		if bytes.Compare(low, e.key) >= 0 || at.high != nil && bytes.Compare(e.key, at.high) >= 0 {
			return fmt.Errorf("key %.80q is out of order", e.key)
		}
		n.subtrees[i].low, n.subtrees[i].high = low, e.key
		low = e.key
	}
	last := &n.subtrees[len(n.entries)]
	last.low, last.high = low, at.high
	for i := range n.subtrees {
		if n.layer == 0 && !n.subtrees[i].empty() {
			return errors.New("a subtree hangs below the lowest layer")
		}
	}
	return nil
}

// encode appends the node's block. Every subtree's cid must be current.
func (n *node) encode(w dagcbor.Writer) dagcbor.Writer {
	w = w.Map(2).Text("e").Array(len(n.entries))
	var previous []byte
	for i := range n.entries {
		e := &n.entries[i]
		prefix := sharedPrefix(previous, e.key)
		w = w.Map(4).Text("k").Bytes(e.key[prefix:]).Text("p").Int(int64(prefix)).
			Text("t").Link(n.subtrees[i+1].cid.Bytes()).Text("v").Link(e.value[:])
		previous = e.key
	}
	return w.Text("l").Link(n.subtrees[0].cid.Bytes())
}

// find returns the position of key, or of the subtree that would hold it.
func (n *node) find(key []byte) (i int, found bool) {
	for i := range n.entries {
		if order := bytes.Compare(n.entries[i].key, key); order >= 0 {
			return i, order == 0
		}
	}
	return len(n.entries), false
}
