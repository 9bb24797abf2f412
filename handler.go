package hydrant

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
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
	app *App
}

// CaddyModule returns the Caddy module information.
func (Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.hydrant", New: func() caddy.Module { return new(Handler) }}
}

// Provision finds the app.
func (h *Handler) Provision(ctx caddy.Context) (err error) {
	h.app, err = findApp(ctx)
	return err
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !xrpc.MayServe(r.URL.Path) {
		return next.ServeHTTP(w, r)
	}
	if err := h.app.awaitStart(r.Context()); err != nil {
		httpio.Fail(w, err)
		return nil
	}
	clientIP, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	if !h.app.public.Serve(w, r, clientIP) {
		return next.ServeHTTP(w, r)
	}
	return nil
}

// UnmarshalCaddyfile reads the hydrant directive, which has no options.
func (h *Handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); d.NextArg() || d.NextBlock(0) {
		return d.Errf("hydrant: unknown option %q; settings go in the global hydrant block", d.Val())
	}
	return nil
}

var (
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)
