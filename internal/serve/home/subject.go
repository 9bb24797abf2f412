package home

import (
	"strings"
	"unicode"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// maxTyped is more than any hostname, handle or link to a post has.
const maxTyped = 512

// subject is what was typed. A bare name is both a host and a handle, and what is none of the three is zero.
type subject struct {
	did    syntax.DID
	handle syntax.Handle
	host   endpoint.Endpoint
}

// tidy removes what copying adds: space, and the invisible marks that apps put around a handle.
func tidy(typed string) string {
	return strings.TrimFunc(typed, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
}

// parseSubject reads a DID, a handle with or without its @, a server's name or
// URL, an at:// URI, or an app's link to a profile or a post.
func parseSubject(typed string) (s subject) {
	if typed = tidy(typed); len(typed) > maxTyped {
		return s
	}
	for _, mark := range []string{"at://", "/profile/", "@"} {
		if before, rest, found := strings.Cut(typed, mark); found && (before == "" || mark == "/profile/") {
			name, _, _ := strings.Cut(rest, "/")
			return parseAccount(name)
		}
	}
	if s = parseAccount(typed); !strings.HasPrefix(typed, "did:") {
		s.host, _ = endpoint.Parse(typed)
	}
	return s
}

func parseAccount(name string) (s subject) {
	s.did, _ = syntax.ParseDID(name)
	if handle, err := syntax.ParseHandle(name); err == nil {
		s.handle = handle.Normalize()
	}
	return s
}
