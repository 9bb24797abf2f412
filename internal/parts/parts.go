// Package parts holds what the engine hands to each of its parts: the services
// that they share, and their settings in parsed form.
package parts

import (
	"strings"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/journal"
	"github.com/caddy-hydrant/caddy-hydrant/internal/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/timing"
	"github.com/caddy-hydrant/caddy-hydrant/store"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

// Env is the shared services. They outlive every part.
type Env struct {
	DB       *store.DB
	Journal  *journal.Journal
	Resolver *identity.Resolver
	Client   *outbound.Client
	Timing   timing.Timing
	Log      *zap.Logger
	// TempDir holds large downloads, and is emptied at start.
	TempDir string
	// Notify never blocks.
	Notify func(api.Notice)
}

// SourceKind says how far a firehose is trusted.
type SourceKind uint8

// The kinds of source.
const (
	// Relay may speak for any account, but its commits are verified.
	Relay SourceKind = iota + 1
	// PDS may speak for its own accounts, within its tier.
	PDS
	// Mirror is copied as it is.
	Mirror
)

// Source is a firehose that the operator named.
type Source struct {
	Endpoint endpoint.Endpoint
	Kind     SourceKind
}

// Sources is the settings of ingest.
type Sources struct {
	Named []Source
	Seeds []endpoint.Endpoint
	Tiers *tiers.Policy
	// IsMirror is set if the log copies one upstream, so no source may be added.
	IsMirror     bool
	NewHostLimit int
	Rewind       int64
}

// CrawlMode is how a crawler source lists accounts.
type CrawlMode string

// The crawl modes.
const (
	ListRepos    CrawlMode = "list_repos"
	ByCollection CrawlMode = "by_collection"
)

// ParseCrawlMode reads a mode. An empty one stays empty, and follows the index's mode.
func ParseCrawlMode(s string) (CrawlMode, error) {
	switch mode := CrawlMode(s); mode {
	case "", ListRepos, ByCollection:
		return mode, nil
	case "relay":
		return ListRepos, nil
	}
	return "", api.Invalid("mode %.40q is neither list_repos nor by_collection", s)
}

// CrawlSource is a server that lists accounts.
type CrawlSource struct {
	Endpoint endpoint.Endpoint
	Mode     CrawlMode
}

// ParseCrawlSource reads [MODE::]URL.
func ParseCrawlSource(s string) (source CrawlSource, err error) {
	// An IPv6 address also has "::", but only after a bracket.
	if mode, rest, found := strings.Cut(s, "::"); found && !strings.Contains(mode, "[") {
		if source.Mode, err = ParseCrawlMode(strings.ToLower(mode)); err != nil {
			return source, err
		}
		s = rest
	}
	source.Endpoint, err = endpoint.Parse(s)
	return source, err
}
