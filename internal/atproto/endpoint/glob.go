package endpoint

import (
	"fmt"
	"regexp"
	"strings"
)

// Glob is a host, or a pattern of hosts with * and ?.
type Glob string

var globSyntax = regexp.MustCompile(`^[a-z0-9_.:*?\[\]-]{1,260}$`)

// ParseGlob reads a pattern, or any spelling of one host.
func ParseGlob(s string) (Glob, error) {
	if !strings.ContainsAny(s, "*?") {
		e, err := Parse(s)
		return Glob(e.Host), err
	}
	pattern := strings.ToLower(strings.TrimSpace(s))
	if _, rest, found := strings.Cut(pattern, "://"); found {
		pattern = rest
	}
	if pattern = strings.TrimSuffix(pattern, "/"); !globSyntax.MatchString(pattern) {
		return "", fmt.Errorf("%.120q is not a host pattern", s)
	}
	return Glob(pattern), nil
}

// Match reports whether the glob matches host, with or without its port.
func (g Glob) Match(host string) bool {
	if wildcard(string(g), host) {
		return true
	}
	colon := strings.LastIndexByte(host, ':')
	return colon > strings.LastIndexByte(host, ']') && wildcard(string(g), host[:colon])
}

// wildcard is path.Match without character classes, which IPv6 hosts would be read as.
func wildcard(pattern, s string) bool {
	p, i, star, resume := 0, 0, -1, 0
	for i < len(s) {
		switch {
		case p < len(pattern) && pattern[p] == '*':
			star, resume = p, i
			p++
		case p < len(pattern) && (pattern[p] == '?' || pattern[p] == s[i]):
			p++
			i++
		case star >= 0:
			resume++
			p, i = star+1, resume
		default:
			return false
		}
	}
	return strings.Trim(pattern[p:], "*") == ""
}
