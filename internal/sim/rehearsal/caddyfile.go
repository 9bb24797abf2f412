package rehearsal

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/livenet"
)

// places are the parts of a configuration that loopback changes.
type places struct {
	seed, plc, dns, control, site, tls string
}

var (
	comment  = regexp.MustCompile(`(?m)^\s*#.*\n`)
	hostname = regexp.MustCompile(`[a-z0-9]\.[a-z]{2,}`)
)

// onLoopback moves Caddyfile.example to loopback. It fails if the example names
// anything that it does not know how to move.
func onLoopback(example string, p places) (string, error) {
	example = comment.ReplaceAllString(example, "")
	moves := []string{
		"{\n\thydrant {", "{\nadmin " + p.control + "\ndefault_bind 127.0.0.1\nskip_install_trust\nauto_https off\n\thydrant {",
		"seed https://bsky.network", "seed " + p.seed + "\nplc " + p.plc + "\nallow_private_hosts",
		"resolve_handles", "resolve_handles " + p.dns,
		"*.host.bsky.network", livenet.LargeHosts,
		"relay.example.com {", p.site + " {\n" + p.tls,
	}
	rest := example
	for i := 0; i < len(moves); i += 2 {
		if strings.Count(rest, moves[i]) != 1 {
			return "", fmt.Errorf("the example does not have %q once", moves[i])
		}
		rest = strings.Replace(rest, moves[i], "", 1)
	}
	if found := hostname.FindString(rest); found != "" {
		return "", fmt.Errorf("the example would leave loopback at %q", found)
	}
	return strings.NewReplacer(moves...).Replace(example), nil
}
