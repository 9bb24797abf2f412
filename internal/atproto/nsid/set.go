// Package nsid matches collections against NSIDs and prefixes.
package nsid

import (
	"fmt"
	"slices"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"
)

const maxLength = 317

// Set is a list of NSIDs and of prefixes that end in ".*". The zero value is empty.
type Set struct {
	exact    map[string]bool
	prefixes []string
}

// IsPrefix reports whether a pattern stands for many collections.
func IsPrefix(pattern string) bool { return strings.HasSuffix(pattern, ".*") }

// ParseSet checks each NSID's syntax, and each prefix's length.
func ParseSet(patterns []string) (Set, error) {
	s := Set{exact: map[string]bool{}}
	for _, pattern := range patterns {
		if IsPrefix(pattern) && len(pattern) <= maxLength {
			s.prefixes = append(s.prefixes, strings.TrimSuffix(pattern, "*"))
			continue
		}
		if _, err := syntax.ParseNSID(pattern); err != nil {
			return Set{}, fmt.Errorf("%.80q is neither an NSID nor a prefix ending in .*", pattern)
		}
		s.exact[pattern] = true
	}
	return s, nil
}

// Empty reports whether the set has no pattern.
func (s *Set) Empty() bool { return len(s.exact) == 0 && len(s.prefixes) == 0 }

// Has reports whether a pattern matches the collection.
func (s *Set) Has(collection string) bool {
	return s.exact[collection] || slices.ContainsFunc(s.prefixes, func(p string) bool { return strings.HasPrefix(collection, p) })
}

// HasAny reports whether a pattern matches one of the collections.
func (s *Set) HasAny(collections []string) bool { return slices.ContainsFunc(collections, s.Has) }

// Allows is Has for a filter, which passes everything if it is empty.
func (s *Set) Allows(collection string) bool { return s.Empty() || s.Has(collection) }
