package stream

import (
	"hash/maphash"
	"maps"
	"net/url"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/nsid"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
)

const (
	maxWantedCollections = 100
	maxWantedDIDs        = 10_000
)

// filter chooses entries by their metadata alone.
type filter struct {
	shard       shard.Shard
	collections nsid.Set
	dids        didSet
}

// didSet keeps 8 bytes for a DID of any length: its hash, in a sorted list. The
// seed is secret, so nobody can make a DID that passes for another.
type didSet []uint64

var didSeed = maphash.MakeSeed()

// parseDIDs reads the values of the named parameter.
func parseDIDs(name string, values []string) (didSet, error) {
	hashes := map[uint64]bool{}
	for _, value := range values {
		did, err := httpio.DID(name, value)
		if err != nil {
			return nil, err
		}
		if hashes[maphash.String(didSeed, string(did))] = true; len(hashes) > maxWantedDIDs {
			return nil, api.Invalid("%s may have at most %d items", name, maxWantedDIDs)
		}
	}
	set := slices.AppendSeq(make(didSet, 0, len(hashes)), maps.Keys(hashes))
	slices.Sort(set)
	return set, nil
}

// allows passes every account if the set is empty.
func (s didSet) allows(did syntax.DID) bool {
	if len(s) == 0 {
		return true
	}
	_, found := slices.BinarySearch(s, maphash.String(didSeed, string(did)))
	return found
}

// parseCollections reads the values of the named parameter.
func parseCollections(name string, values []string) (nsid.Set, error) {
	if len(values) > maxWantedCollections {
		return nsid.Set{}, api.Invalid("%s may have at most %d items", name, maxWantedCollections)
	}
	set, err := nsid.ParseSet(values)
	if err != nil {
		return set, api.Invalid("%s: %v", name, err)
	}
	return set, nil
}

func parseShard(query url.Values) (shard.Shard, error) {
	s, err := shard.Parse(query.Get("shard"))
	if err != nil {
		return s, api.Invalid("shard: %v", err)
	}
	return s, nil
}

func parseFilter(query url.Values) (f filter, err error) {
	if f.shard, err = parseShard(query); err != nil {
		return f, err
	}
	return f, f.want(query["wantedCollections"], query["wantedDids"])
}

// want replaces the collections and the accounts.
func (f *filter) want(collections, dids []string) (err error) {
	if f.collections, err = parseCollections("wantedCollections", collections); err == nil {
		f.dids, err = parseDIDs("wantedDids", dids)
	}
	return err
}

func (f *filter) passes(e *eventlog.Entry) bool {
	return f.shard.HasKey(e.ShardKey) && f.dids.allows(e.DID) &&
		(e.Kind != firehose.Commit || f.collections.Empty() || f.collections.HasAny(e.Collections))
}

// allows reports whether the ith of a passing entry's Jetstream events goes to
// a consumer who starts at the microsecond from.
func (f *filter) allows(e *eventlog.Entry, i int, event eventlog.Part, from int64) bool {
	return event.Data != nil && e.TimeUS+int64(i) >= from && (e.Kind != firehose.Commit || f.collections.Allows(event.Collection))
}

// withheld reports whether a takedown hides the entry. An account's status is never hidden.
func (s *Server) withheld(e *eventlog.Entry) bool {
	return e.Kind != firehose.Account && s.deps.Accounts.IsTakenDown(e.DID)
}
