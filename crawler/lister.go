package crawler

import (
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// Mode is how a crawler source lists accounts.
type Mode string

// The crawl modes.
const (
	ListRepos    Mode = "list_repos"
	ByCollection Mode = "by_collection"
)

// ParseMode reads a mode. An empty one stays empty, and follows the index's mode.
func ParseMode(s string) (Mode, error) {
	switch mode := Mode(s); mode {
	case "", ListRepos, ByCollection:
		return mode, nil
	case "relay":
		return ListRepos, nil
	}
	return "", api.Invalid("mode %.40q is neither list_repos nor by_collection", s)
}

// Lister is a server that lists accounts.
type Lister struct {
	Endpoint endpoint.Endpoint
	Mode     Mode
}

// ParseLister reads [MODE::]URL.
func ParseLister(s string) (source Lister, err error) {
	// An IPv6 address also has "::", but only after a bracket.
	if mode, rest, found := strings.Cut(s, "::"); found && !strings.Contains(mode, "[") {
		if source.Mode, err = ParseMode(strings.ToLower(mode)); err != nil {
			return source, err
		}
		s = rest
	}
	source.Endpoint, err = endpoint.Parse(s)
	return source, err
}
