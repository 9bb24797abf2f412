package stream

import (
	"net/url"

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
	dids        map[syntax.DID]bool
}

func parseFilter(query url.Values) (f filter, err error) {
	if f.shard, err = shard.Parse(query.Get("shard")); err != nil {
		return f, api.Invalid("shard: %v", err)
	}
	return f, f.want(query["wantedCollections"], query["wantedDids"])
}

// want replaces the collections and the accounts.
func (f *filter) want(collections, dids []string) (err error) {
	if len(collections) > maxWantedCollections {
		return api.Invalid("wantedCollections may have at most %d items", maxWantedCollections)
	}
	if f.collections, err = nsid.ParseSet(collections); err != nil {
		return api.Invalid("wantedCollections: %v", err)
	}
	f.dids = map[syntax.DID]bool{}
	for _, value := range dids {
		did, err := httpio.DID("wantedDids", value)
		if err != nil {
			return err
		}
		if f.dids[did] = true; len(f.dids) > maxWantedDIDs {
			return api.Invalid("wantedDids may have at most %d items", maxWantedDIDs)
		}
	}
	return nil
}

func (f *filter) passes(e *eventlog.Entry) bool {
	return f.shard.HasKey(e.ShardKey) &&
		(len(f.dids) == 0 || f.dids[e.DID]) &&
		(e.Kind != firehose.Commit || f.collections.Empty() || f.collections.HasAny(e.Collections))
}

// withheld reports whether a takedown hides the entry. An account's status is never hidden.
func (s *Server) withheld(e *eventlog.Entry) bool {
	return e.Kind != firehose.Account && s.deps.Accounts.IsTakenDown(e.DID)
}
