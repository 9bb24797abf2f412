package hydrant

import (
	"errors"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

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

func (h *AdminHandler) gate() gate { return gate{"hydrant_admin", &h.User, &h.AllowUnauthenticated} }

// Provision finds the app.
func (h *AdminHandler) Provision(ctx caddy.Context) (err error) {
	h.app, err = findApp(ctx)
	return errors.Join(err, h.gate().provision(ctx))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler. It answers every path.
func (h *AdminHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	user, err := h.gate().authenticated(r)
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
		if err := h.gate().readOption(d); err != nil {
			return err
		}
	}
	return nil
}

var (
	_ caddy.Provisioner           = (*AdminHandler)(nil)
	_ caddyhttp.MiddlewareHandler = (*AdminHandler)(nil)
)
