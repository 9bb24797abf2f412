package shard

import (
	"cmp"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"
)

const (
	// maxParts bounds the common division of shards with different counts.
	maxParts = 1 << 16
	// maxMissing bounds what Missing lists.
	maxMissing = 256
)

func (s Shard) parts() uint64 { return max(s.count, 1) }

func gcd(a, b uint64) uint64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// Overlaps reports whether some account is in both shards.
func (s Shard) Overlaps(other Shard) bool {
	common := gcd(s.parts(), other.parts())
	return s.index%common == other.index%common
}

// Siblings returns the first of the shards into which s's count divides the accounts.
func (s Shard) Siblings() (all []Shard) {
	for i := range min(s.parts(), maxMissing) {
		all = append(all, Shard{i, s.parts()})
	}
	return all
}

// Holding returns the one of s's siblings that has the account.
func (s Shard) Holding(did syntax.DID) Shard { return Shard{uint64(KeyOf(did)) % s.parts(), s.parts()} }

func coarsestFirst(shards []Shard) []Shard {
	return slices.SortedFunc(slices.Values(shards), func(a, b Shard) int {
		return cmp.Or(cmp.Compare(a.parts(), b.parts()), cmp.Compare(a.index, b.index))
	})
}

// Missing returns the first of the shares that none of the shards has. Their
// counts may differ, as while one is being split. A key's remainder by a common
// multiple of the counts decides all of them, so the shares are those remainders.
func Missing(shards []Shard) (missing []Shard) {
	parts := uint64(1)
	for _, s := range coarsestFirst(shards) {
		if finer := parts / gcd(parts, s.parts()) * s.parts(); parts == 1 || finer <= maxParts {
			parts = finer
		}
	}
	for i := uint64(0); i < parts && len(missing) < maxMissing; i++ {
		if !slices.ContainsFunc(shards, func(s Shard) bool { return parts%s.parts() == 0 && s.HasKey(Key(i)) }) {
			missing = append(missing, Shard{i, parts})
		}
	}
	return missing
}

// Disjoint picks shards that share no account, and that have them all if it can.
func Disjoint(shards []Shard) (picked []Shard) {
	sorted := slices.Compact(coarsestFirst(shards))
	for first := range sorted {
		picked = nil
		for _, s := range slices.Concat(sorted[first:], sorted[:first]) {
			if !slices.ContainsFunc(picked, s.Overlaps) {
				picked = append(picked, s)
			}
		}
		if len(Missing(picked)) == 0 {
			break
		}
	}
	return picked
}
