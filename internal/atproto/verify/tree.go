package verify

import (
	"errors"
	"slices"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

var errNodeMissing = errors.New("a tree node is missing")

// tree is the part of a Merkle search tree that one commit carries. Nodes are
// decoded when first reached, into memory that the next commit reuses.
type tree struct {
	blocks car.File
	root   subtree
	layer  int

	nodes   []*node
	used    int
	keys    []byte
	scratch dagcbor.Writer
}

func (t *tree) reset(root car.CID) {
	t.root, t.layer = subtree{cid: root}, anyLayer
	t.used, t.keys = 0, t.keys[:0]
}

// newNode returns a node with no entries and one empty subtree.
func (t *tree) newNode(layer int) *node {
	if t.used == len(t.nodes) {
		t.nodes = append(t.nodes, new(node))
	}
	n := t.nodes[t.used]
	t.used++
	n.layer, n.entries, n.subtrees = layer, n.entries[:0], append(n.subtrees[:0], subtree{})
	return n
}

// load returns the node of a subtree that is not empty.
func (t *tree) load(s *subtree, layer int) (*node, error) {
	if s.node != nil {
		return s.node, nil
	}
	block, ok := t.blocks.Get(s.cid)
	if !ok {
		return nil, errNodeMissing
	}
	n := t.newNode(layer)
	var err error
	if t.keys, err = n.decode(block, s, layer, t.keys); err != nil {
		return nil, err
	}
	s.node = n
	return n, nil
}

// edited refers to a changed node, or to nothing if nothing is left in it.
func edited(n *node) subtree {
	if len(n.entries) == 0 && n.subtrees[0].empty() {
		return subtree{}
	}
	return subtree{node: n}
}

// get returns the value of key in the unedited tree, or the zero CID.
func (t *tree) get(key []byte) (car.CID, error) {
	n, err := t.load(&t.root, anyLayer)
	if err != nil {
		return car.CID{}, err
	}
	t.layer = n.layer
	for layer := layerOf(key); ; {
		i, found := n.find(key)
		if found {
			return n.entries[i].value, nil
		}
		if layer >= n.layer || n.subtrees[i].empty() {
			return car.CID{}, nil
		}
		if n, err = t.load(&n.subtrees[i], n.layer-1); err != nil {
			return car.CID{}, err
		}
	}
}

// undo reverts ops, whose keys get has looked up, and compares the root with want.
func (t *tree) undo(ops []firehose.Op, want car.CID) error {
	var (
		err     error
		unknown bool
	)
	for _, op := range ops {
		key := []byte(op.Path)
		layer := layerOf(key)
		for ; t.layer < layer; t.layer++ {
			parent := t.newNode(t.layer + 1)
			if n := t.root.node; n != nil && edited(n).node != nil {
				parent.subtrees[0] = t.root
			}
			t.root = edited(parent)
		}
		if t.root, err = t.set(t.root, t.layer, entry{key, op.Prev}, layer); err != nil {
			return err
		}
	}
	// A root has keys, so drop the layers that lost all of theirs.
	for n := t.root.node; n != nil && len(n.entries) == 0; {
		t.root = n.subtrees[0]
		if t.root.empty() {
			break
		}
		n, err = t.load(&t.root, n.layer-1)
		if unknown = errors.Is(err, errNodeMissing); err != nil && !unknown {
			return err
		}
	}
	if t.root.empty() {
		t.root = subtree{node: t.newNode(0)}
	}
	got := t.hash(&t.root)
	switch {
	case got == want:
		return nil
	case unknown: // the absent node may itself have had to go
		return errNodeMissing
	}
	return reject.Errorf(reject.WrongPrevData, "undoing the ops gives %s, not prevData %s", got, want)
}

// set stores e, whose key lies on keyLayer, in s. A zero value removes the key.
func (t *tree) set(s subtree, layer int, e entry, keyLayer int) (subtree, error) {
	if s.empty() {
		s.node = t.newNode(layer)
	}
	n, err := t.load(&s, layer)
	if err != nil {
		return s, err
	}
	i, found := n.find(e.key)
	switch {
	case keyLayer < layer:
		n.subtrees[i], err = t.set(n.subtrees[i], layer-1, e, keyLayer)
	case found && e.value.Defined():
		n.entries[i].value = e.value
	case found:
		n.subtrees[i], err = t.merge(n.subtrees[i], n.subtrees[i+1], layer-1)
		n.entries, n.subtrees = slices.Delete(n.entries, i, i+1), slices.Delete(n.subtrees, i+1, i+2)
	case e.value.Defined():
		var right subtree
		n.subtrees[i], right, err = t.split(n.subtrees[i], layer-1, e.key)
		n.entries, n.subtrees = slices.Insert(n.entries, i, e), slices.Insert(n.subtrees, i+1, right)
	}
	return edited(n), err
}

// split divides s into the keys below and above key.
func (t *tree) split(s subtree, layer int, key []byte) (left, right subtree, err error) {
	if s.empty() {
		return left, right, nil
	}
	n, err := t.load(&s, layer)
	if err != nil {
		return left, right, err
	}
	i, _ := n.find(key)
	upper := t.newNode(layer)
	upper.entries = append(upper.entries, n.entries[i:]...)
	upper.subtrees = append(upper.subtrees, n.subtrees[i+1:]...)
	n.entries, n.subtrees = n.entries[:i], n.subtrees[:i+1]
	n.subtrees[i], upper.subtrees[0], err = t.split(n.subtrees[i], layer-1, key)
	return edited(n), edited(upper), err
}

// merge joins two neighbouring subtrees.
func (t *tree) merge(left, right subtree, layer int) (subtree, error) {
	if left.empty() {
		return right, nil
	}
	if right.empty() {
		return left, nil
	}
	n, err := t.load(&left, layer)
	if err != nil {
		return left, err
	}
	upper, err := t.load(&right, layer)
	if err != nil {
		return left, err
	}
	seam := len(n.entries)
	n.subtrees[seam], err = t.merge(n.subtrees[seam], upper.subtrees[0], layer-1)
	n.entries = append(n.entries, upper.entries...)
	n.subtrees = append(n.subtrees, upper.subtrees[1:]...)
	return edited(n), err
}

// hash gives every edited node below s its new CID.
func (t *tree) hash(s *subtree) car.CID {
	if s.node == nil || s.cid.Defined() {
		return s.cid
	}
	for i := range s.node.subtrees {
		t.hash(&s.node.subtrees[i])
	}
	t.scratch = s.node.encode(t.scratch[:0])
	s.cid = car.Sum(t.scratch)
	return s.cid
}
