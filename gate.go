package hydrant

import (
	"cmp"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

// gate points to the settings with which a handler fails closed.
type gate struct {
	directive string
	user      *string
	open      *bool
}

var onePlaceholder = regexp.MustCompile(`^\{[^{}]+\}$`)

// checkUser refuses fixed text, which would name a user for every request.
func (g gate) checkUser() error {
	if *g.user != "" && !onePlaceholder.MatchString(*g.user) {
		return fmt.Errorf("user: %q must be one placeholder, such as {http.reverse_proxy.header.Remote-User}", *g.user)
	}
	return nil
}

func (g gate) provision(ctx caddy.Context) error {
	if strings.HasPrefix(*g.user, "{http.request.") {
		ctx.Logger().Warn("user is taken from the request, which a client can forge wherever forward_auth does not overwrite it; prefer {http.reverse_proxy.header.NAME}")
	}
	return g.checkUser()
}

// authenticated checks each request, since no order of handlers can guarantee that authentication ran.
func (g gate) authenticated(r *http.Request) (user string, err error) {
	replacer := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	if user, _ = replacer.GetString("http.auth.user.id"); user == "" && *g.user != "" {
		user, _ = replacer.GetString(strings.Trim(*g.user, "{}"))
	}
	switch {
	case user != "":
		return user, nil
	case r.TLS != nil && len(r.TLS.VerifiedChains) > 0:
		leaf := r.TLS.VerifiedChains[0][0]
		return cmp.Or(leaf.Subject.CommonName, "certificate "+leaf.SerialNumber.String()), nil
	case *g.open:
		return "unauthenticated", nil
	}
	return "", api.Errorf(http.StatusForbidden, "Forbidden", "Caddy did not authenticate this request. In the Caddyfile, "+
		"put basic_auth before %[1]s, require a verified client certificate, give forward_auth's user with "+
		"%[1]s { user PLACEHOLDER }, or opt out with %[1]s { allow_unauthenticated }.", g.directive)
}

// readOption reads one line of the directive's block, and refuses any that is not the gate's.
func (g gate) readOption(d *caddyfile.Dispenser) error {
	switch name := d.Val(); name {
	case "user":
		if !d.AllArgs(g.user) {
			return d.Errf("%s: user: takes one placeholder", g.directive)
		}
		if err := g.checkUser(); err != nil {
			return d.Errf("%s: %v", g.directive, err)
		}
	case "allow_unauthenticated":
		if *g.open = true; d.NextArg() {
			return d.Errf("%s: allow_unauthenticated: takes no argument", g.directive)
		}
	default:
		return d.Errf("%s: unknown option %q", g.directive, name)
	}
	return nil
}
