// Package shard divides accounts into equal shares.
package shard

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"
)

// Key is the first 8 bytes of the SHA-256 of a DID, big-endian.
type Key uint64

// KeyOf returns an account's key.
func KeyOf(did syntax.DID) Key {
	digest := sha256.Sum256([]byte(did))
	return Key(binary.BigEndian.Uint64(digest[:]))
}

// Shard is one share of the accounts. The zero value is all of them.
type Shard struct{ index, count uint64 }

// Parse reads "I/N". An empty string is all accounts.
func Parse(s string) (Shard, error) {
	if s == "" {
		return Shard{}, nil
	}
	left, right, _ := strings.Cut(s, "/")
	index, err1 := strconv.ParseUint(left, 10, 32)
	count, err2 := strconv.ParseUint(right, 10, 32)
	if err1 != nil || err2 != nil || index >= count {
		return Shard{}, fmt.Errorf("%.40q is not I/N with 0 <= I < N", s)
	}
	return Shard{index, count}, nil
}

func (s Shard) String() string { return fmt.Sprintf("%d/%d", s.index, max(s.count, 1)) }

// Count returns how many shards there are.
func (s Shard) Count() int { return int(max(s.count, 1)) }

// Whole reports whether the shard is all accounts.
func (s Shard) Whole() bool { return s.count <= 1 }

// HasKey reports whether the account with this key is in the shard.
func (s Shard) HasKey(k Key) bool { return s.Whole() || uint64(k)%s.count == s.index }

// Has reports whether the account is in the shard.
func (s Shard) Has(did syntax.DID) bool { return s.Whole() || s.HasKey(KeyOf(did)) }
