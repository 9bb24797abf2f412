package verify

import (
	"errors"
	"slices"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
)

// Scope is a part of a repository: the keys that start with one of its
// prefixes. An empty scope is the whole.
type Scope []string

func hasPrefix(key []byte, prefix string) bool {
	return len(key) >= len(prefix) && string(key[:len(prefix)]) == prefix
}

// Has reports whether the key is in the scope.
func (s Scope) Has(key []byte) bool {
	return len(s) == 0 || slices.ContainsFunc(s, func(prefix string) bool { return hasPrefix(key, prefix) })
}

// Overlap is how the keys that a subtree may hold lie to a scope.
type Overlap int

// None of those keys is in the scope, some are, or all are.
const (
	Outside Overlap = iota
	Across
	Inside
)

// overlap places the keys strictly between low and high, where nil is open. The
// keys with a prefix are one run that begins at the prefix itself. So a gap misses
// the run only if it ends by that beginning, or begins at a later key without the prefix.
func (s Scope) overlap(low, high []byte) Overlap {
	if len(s) == 0 {
		return Inside
	}
	result := Outside
	for _, prefix := range s {
		switch begun := hasPrefix(low, prefix); {
		case begun && hasPrefix(high, prefix):
			return Inside
		case begun || string(low) < prefix && (high == nil || prefix < string(high)):
			result = Across
		}
	}
	return result
}

// Unread is a subtree that a proof has not opened.
type Unread struct {
	CID car.CID
	// Layer is that of its top node, and 0 for a root, whose layer only it can tell.
	Layer int
	// Unless it is Outside, the proof needs its block.
	Overlap Overlap
}

// RangeVisitor is told what ProveRange finds, in order of key.
type RangeVisitor struct {
	Record func(path []byte, record car.CID) error
	// Unread may be nil, which makes a missing node an error.
	Unread func(Unread) error
}

// ProveRange visits the keys of a scope in the tree at root. It gets nodes from
// block, which must have checked their hashes, and gives car.ErrTruncated for one that it lacks.
//
// If every unread subtree is Outside, no key of the scope was left out: each
// node is named by its parent's hash, and so by the root, and a subtree is passed
// over only where the keys on both sides of it leave no room for the scope.
func ProveRange(root car.CID, scope Scope, block func(car.CID) ([]byte, error), visit RangeVisitor) error {
	p := rangeProof{scope, block, visit}
	return p.walk(&subtree{cid: root}, anyLayer)
}

type rangeProof struct {
	scope Scope
	block func(car.CID) ([]byte, error)
	visit RangeVisitor
}

func (p *rangeProof) walk(s *subtree, layer int) error {
	if s.empty() {
		return nil
	}
	unread := Unread{s.cid, max(layer, 0), p.scope.overlap(s.low, s.high)}
	if unread.Overlap == Outside {
		if p.visit.Unread == nil {
			return nil
		}
		return p.visit.Unread(unread)
	}
	block, err := p.block(s.cid)
	if errors.Is(err, car.ErrTruncated) && p.visit.Unread != nil {
		return p.visit.Unread(unread)
	}
	if err != nil {
		return err
	}
	var n node
	if _, err := n.decode(block, s, layer, nil); err != nil {
		return err
	}
	for i := range n.subtrees {
		if err := p.walk(&n.subtrees[i], n.layer-1); err != nil {
			return err
		}
		if i < len(n.entries) && p.scope.Has(n.entries[i].key) {
			if err := p.visit.Record(n.entries[i].key, n.entries[i].value); err != nil {
				return err
			}
		}
	}
	return nil
}
