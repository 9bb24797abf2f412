package stream

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream/dictionary"
)

// subscription is what a consumer of Jetstream v2 asks for.
type subscription struct {
	filter
	kinds    []firehose.Kind
	maxSize  uint64
	cursor   int64
	compress bool
}

func parseSubscription(req *Request) (sub subscription, err error) {
	query := req.Query
	if err := refuseVersion1(query, req.R.Header); err != nil {
		return sub, err
	}
	var errs [7]error
	sub.kinds, errs[0] = parseKinds(query["kinds"])
	sub.dids, errs[1] = parseDIDs("dids", query["dids"])
	sub.collections, errs[2] = parseCollections("collections", query["collections"])
	sub.shard, errs[3] = parseShard(query)
	sub.maxSize, errs[4] = parseUint32(query, "maxMessageSizeBytes")
	sub.cursor, errs[5] = seqCursor(req)
	sub.compress, errs[6] = parseDictionary(query)
	if err := cmp.Or(errs[:]...); err != nil {
		return sub, err
	}
	if !sub.collections.Empty() && !slices.Contains(sub.kinds, firehose.Commit) {
		return sub, api.Invalid("collections restricts commits, which kinds leaves out")
	}
	return sub, nil
}

// refuseVersion1 keeps a client that has changed only its path from getting everything.
func refuseVersion1(query url.Values, header http.Header) error {
	compress, _ := strconv.ParseBool(query.Get("compress")) // anything but true is ignored
	switch {
	case query.Has("wantedDids"):
		return api.Invalid("wantedDids belongs to /subscribe; use dids")
	case query.Has("wantedCollections"):
		return api.Invalid("wantedCollections belongs to /subscribe; use collections")
	case query.Has("requireHello"):
		return api.Invalid("requireHello belongs to /subscribe; this stream takes no messages")
	case compress || strings.Contains(header.Get("Socket-Encoding"), "zstd"):
		return api.Invalid("compress and Socket-Encoding belong to /subscribe; use zstdDictionary")
	}
	return nil
}

// parseKinds accepts sync and leaves it out. It would tell a consumer to drop
// an account's records, and a relay does not have them to send again.
func parseKinds(names []string) (kinds []firehose.Kind, err error) {
	if len(names) == 0 {
		return jetstreamKinds, nil
	}
	if most := len(jetstreamKinds) + 1; len(names) > most {
		return nil, api.Invalid("kinds may have at most %d items", most)
	}
	for _, name := range names {
		if kind, ok := jetstreamKind(name); ok {
			kinds = append(kinds, kind)
		} else if name != firehose.Sync.String() {
			return nil, api.Invalid("kinds: %.40q is not commit, identity, account or sync", name)
		}
	}
	return kinds, nil
}

// parseUint32 returns 0 for a parameter that is absent.
func parseUint32(query url.Values, name string) (uint64, error) {
	if !query.Has(name) {
		return 0, nil
	}
	n, err := strconv.ParseUint(query.Get(name), 10, 32)
	if err != nil || len(query[name]) > 1 {
		return 0, api.Invalid("%s must be one integer from 0 to 4294967295", name)
	}
	return n, nil
}

func parseDictionary(query url.Values) (compress bool, err error) {
	const name = "zstdDictionary"
	id, err := parseUint32(query, name)
	if err == nil && query.Has(name) && id != uint64(dictionary.ID()) {
		err = api.Errorf(http.StatusBadRequest, "UnknownZstdDictionary", "%s %d is unknown; the current id is %d", name, id, dictionary.ID())
	}
	return query.Has(name), err
}
