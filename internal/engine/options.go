package engine

import (
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/crawler"
	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream/channel"
)

// Options is one configuration, parsed and checked. It must not change once attached.
type Options struct {
	Sources      ingest.Config
	PLC          []endpoint.Endpoint
	Strict       bool
	Shard        shard.Shard
	Retention    eventlog.Retention
	AllowPrivate bool
	// PLCRate is the most look-ups a second at each directory. 0 sets no limit.
	PLCRate int
	// GapWait is the longest that a commit waits for the ones before it. 0 never waits.
	GapWait time.Duration
	// Handles is nil if handles are not checked.
	Handles *HandleOptions
	// Index is nil if no records are kept.
	Index *IndexOptions
	// Link fills the log if Sources.IsMirror is set, and otherwise publishes it. It may be nil.
	Link cluster.Link

	Log *zap.Logger
	// Notify, if set, is called from one goroutine.
	Notify func(api.Notice)
}

// IndexOptions configures the index.
type IndexOptions struct {
	Filter      *index.Filter
	Crawl       []crawler.Lister
	Backfill    crawler.Strategy
	OnlyTracked bool
	Backlinks   bool
	// Channels names those that a site serves. Webhook may be nil.
	Channels []string
	Webhook  *channel.Webhook
}

// role is whose sequence the log holds.
type role string

const (
	roleRelay  role = "relay"
	roleMirror role = "mirror"
)

func (o *Options) role() role {
	if o.Sources.IsMirror {
		return roleMirror
	}
	return roleRelay
}

// Upstream returns the server that a mirror copies, if it copies one.
func (o *Options) Upstream() (endpoint.Endpoint, bool) {
	if !o.Sources.IsMirror || len(o.Sources.Named) == 0 {
		return endpoint.Endpoint{}, false
	}
	return o.Sources.Named[0].Endpoint, true
}

// namedHosts lists the hosts that the operator named, apart from sources.
func (o *Options) namedHosts() (hosts []string) {
	for _, e := range slices.Concat(o.PLC, o.Sources.Seeds) {
		hosts = append(hosts, e.Host)
	}
	return hosts
}
