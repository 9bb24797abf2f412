package hydrant

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/admin"
)

// AdminHandler serves the hydrant app's admin API and dashboard. It serves a
// request only if Caddy has authenticated it, with an authentication handler
// such as basic_auth or with a verified client certificate.
type AdminHandler struct {
	// A placeholder that holds the user's name once forward_auth has accepted the
	// request, such as {http.reverse_proxy.header.Remote-User}.
	User string `json:"user,omitempty"`

	// Serves every request. Use it only where the listener itself is private.
	AllowUnauthenticated bool `json:"allow_unauthenticated,omitempty"`

	app *App
}

// CaddyModule returns the Caddy module information.
func (AdminHandler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.hydrant_admin", New: func() caddy.Module { return new(AdminHandler) }}
}

var onePlaceholder = regexp.MustCompile(`^\{[^{}]+\}$`)

// checkUser refuses fixed text, which would name a user for every request.
func (h *AdminHandler) checkUser() error {
	if h.User != "" && !onePlaceholder.MatchString(h.User) {
		return fmt.Errorf("user: %q must be one placeholder, such as {http.reverse_proxy.header.Remote-User}", h.User)
	}
	return nil
}

// Provision finds the app.
func (h *AdminHandler) Provision(ctx caddy.Context) (err error) {
	if strings.HasPrefix(h.User, "{http.request.") {
		ctx.Logger().Warn("user is taken from the request, which a client can forge wherever forward_auth does not overwrite it; prefer {http.reverse_proxy.header.NAME}")
	}
	h.app, err = findApp(ctx)
	return errors.Join(err, h.checkUser())
}

// ServeHTTP implements caddyhttp.MiddlewareHandler. It answers every path.
func (h *AdminHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	user, err := h.authenticated(r)
	if err == nil {
		err = h.app.awaitStart(r.Context())
	}
	switch {
	case err != nil:
		httpio.Fail(w, err)
	case !redirectToSlash(w, r):
		admin.Serve(h.app.engine, w, r, user)
	}
	return nil
}

// authenticated checks each request, since no order of handlers can guarantee that authentication ran.
func (h *AdminHandler) authenticated(r *http.Request) (user string, err error) {
	replacer := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	if user, _ = replacer.GetString("http.auth.user.id"); user == "" && h.User != "" {
		user, _ = replacer.GetString(strings.Trim(h.User, "{}"))
	}
	switch {
	case user != "":
		return user, nil
	case r.TLS != nil && len(r.TLS.VerifiedChains) > 0:
		leaf := r.TLS.VerifiedChains[0][0]
		return cmp.Or(leaf.Subject.CommonName, "certificate "+leaf.SerialNumber.String()), nil
	case h.AllowUnauthenticated:
		return "unauthenticated", nil
	}
	return "", api.Errorf(http.StatusForbidden, "Forbidden", "Caddy did not authenticate this request. In the Caddyfile, "+
		"put basic_auth before hydrant_admin, require a verified client certificate, give forward_auth's user with "+
		"hydrant_admin { user PLACEHOLDER }, or opt out with hydrant_admin { allow_unauthenticated }.")
}

// redirectToSlash sends /prefix to /prefix/, which the dashboard's relative URLs need.
func redirectToSlash(w http.ResponseWriter, r *http.Request) bool {
	original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	if !ok || r.Method != http.MethodGet || strings.Trim(r.URL.Path, "/") != "" || original.URL.Path == "" || strings.HasSuffix(original.URL.Path, "/") {
		return false
	}
	w.Header().Set("Location", "./"+url.PathEscape(path.Base(original.URL.Path))+"/")
	w.WriteHeader(http.StatusFound)
	return true
}

// UnmarshalCaddyfile reads the directive:
//
//	hydrant_admin {
//		user PLACEHOLDER
//		allow_unauthenticated
//	}
func (h *AdminHandler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); d.NextArg() {
		return d.Errf("hydrant_admin: takes a block, not the argument %q", d.Val())
	}
	for d.NextBlock(0) {
		switch name := d.Val(); name {
		case "user":
			if !d.AllArgs(&h.User) {
				return d.Err("hydrant_admin: user: takes one placeholder")
			}
			if err := h.checkUser(); err != nil {
				return d.Errf("hydrant_admin: %v", err)
			}
		case "allow_unauthenticated":
			if h.AllowUnauthenticated = true; d.NextArg() {
				return d.Err("hydrant_admin: allow_unauthenticated: takes no argument")
			}
		default:
			return d.Errf("hydrant_admin: unknown option %q", name)
		}
	}
	return nil
}

var (
	_ caddy.Provisioner           = (*AdminHandler)(nil)
	_ caddyhttp.MiddlewareHandler = (*AdminHandler)(nil)
)
