package hydrant

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/home"
	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/xrpc"
)

func init() {
	caddy.RegisterModule(Handler{})
	registerDirective[Handler]("hydrant")
	caddy.RegisterModule(AdminHandler{})
	registerDirective[AdminHandler]("hydrant_admin")
	caddy.RegisterModule(TapHandler{})
	registerDirective[TapHandler]("hydrant_tap")
}

// registerDirective orders a handler after Caddy's authentication, and before its catch-all responders.
func registerDirective[H any, P interface {
	*H
	caddyfile.Unmarshaler
	caddyhttp.MiddlewareHandler
}](name string) {
	httpcaddyfile.RegisterHandlerDirective(name, func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		handler := P(new(H))
		return handler, handler.UnmarshalCaddyfile(h.Dispenser)
	})
	httpcaddyfile.RegisterDirectiveOrder(name, httpcaddyfile.Before, "respond")
}

func findApp(ctx caddy.Context) (*App, error) {
	app, err := ctx.AppIfConfigured("hydrant")
	if errors.Is(err, caddy.ErrNotConfigured) {
		return nil, errors.New("the hydrant app is not configured: add a hydrant block to the Caddyfile's global options")
	}
	if err != nil {
		return nil, fmt.Errorf("loading the hydrant app: %w", err)
	}
	return app.(*App), nil
}

// Handler serves the hydrant app's public routes: the firehose, Jetstream, the
// com.atproto.sync queries, the index and health. Other paths go to the next handler.
type Handler struct {
	// Also serves a public page at /, which says what this server is and why a
	// PDS or an account is not getting through. What no later handler answers
	// then gets a 404, or below /xrpc/ a 501, instead of Caddy's empty 200.
	HomePage bool `json:"home_page,omitempty"`

	app *App
	// page may be called once the app has started.
	page func() *home.Page
}

// CaddyModule returns the Caddy module information.
func (Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.hydrant", New: func() caddy.Module { return new(Handler) }}
}

// Provision finds the app.
func (h *Handler) Provision(ctx caddy.Context) (err error) {
	h.app, err = findApp(ctx)
	h.page = sync.OnceValue(func() *home.Page { return home.New(h.app.engine, h.app.public) })
	return err
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	isHome := h.HomePage && (r.URL.Path == "/" || r.URL.Path == "")
	if !isHome && !xrpc.MayServe(r.URL.Path) {
		return h.passOn(w, r, next)
	}
	if err := h.app.awaitStart(r.Context()); err != nil {
		httpio.Fail(w, err)
		return nil
	}
	clientIP, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	if isHome {
		h.page().Serve(w, r, visitor(r, clientIP))
	} else if !h.app.public.Serve(w, r, clientIP) {
		return h.passOn(w, r, next)
	}
	return nil
}

// passOn gives the later handlers their turn before it calls a path unknown, so
// that it takes none of their routes. Caddy marks a request that passed them all.
func (h *Handler) passOn(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	path := r.URL.Path
	if err := next.ServeHTTP(w, r); err != nil || !h.HomePage {
		return err
	}
	if unhandled, _ := caddyhttp.GetVar(r.Context(), "unhandled").(bool); unhandled && !xrpc.RefuseUnknown(w, path) {
		return caddyhttp.Error(http.StatusNotFound, nil)
	}
	return nil
}

// visitor finds the address that the client used, before a proxy or handle_path changed it.
func visitor(r *http.Request, clientIP string) home.Visitor {
	proxied, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	v := home.Visitor{Address: clientIP, Secure: r.TLS != nil || proxied && r.Header.Get("X-Forwarded-Proto") == "https"}
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		v.Prefix = original.URL.Path[:strings.LastIndexByte(original.URL.Path, '/')+1]
	}
	return v
}

// UnmarshalCaddyfile reads the directive:
//
//	hydrant {
//		home_page
//	}
func (h *Handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); d.NextArg() {
		return d.Errf("hydrant: takes a block, not the argument %q; settings go in the global hydrant block", d.Val())
	}
	for d.NextBlock(0) {
		if d.Val() != "home_page" {
			return d.Errf("hydrant: unknown option %q; settings other than home_page go in the global hydrant block", d.Val())
		}
		if h.HomePage = true; d.NextArg() {
			return d.Err("hydrant: home_page: takes no argument")
		}
	}
	return nil
}

var (
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)
