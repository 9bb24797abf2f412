package hydrant

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/tap"
)

const defaultChannel = "default"

// TapHandler serves the API of Bluesky's Tap from the hydrant app's index, at a
// site's root. Like AdminHandler, it serves a request only if Caddy has
// authenticated it.
type TapHandler struct {
	// The channel that /channel delivers. Each has its own progress, and gets
	// every event. Letters, digits, ".", "_" and "-". Default: default.
	Channel string `json:"channel,omitempty"`

	// Counts an event as delivered once it is written, so a disconnection can lose some.
	NoAcks bool `json:"no_acks,omitempty"`

	// A placeholder that holds the user's name once forward_auth has accepted the
	// request, such as {http.reverse_proxy.header.Remote-User}.
	User string `json:"user,omitempty"`

	// Serves every request. Use it only where the listener itself is private.
	AllowUnauthenticated bool `json:"allow_unauthenticated,omitempty"`

	app *App
}

// CaddyModule returns the Caddy module information.
func (TapHandler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.hydrant_tap", New: func() caddy.Module { return new(TapHandler) }}
}

func (h *TapHandler) gate() gate { return gate{"hydrant_tap", &h.User, &h.AllowUnauthenticated} }

func (h *TapHandler) site() tap.Site {
	return tap.Site{Channel: cmp.Or(h.Channel, defaultChannel), NoAcks: h.NoAcks}
}

var channelName = regexp.MustCompile(`^[A-Za-z0-9._-]{1,64}$`)

func (h *TapHandler) checkChannel() error {
	if !channelName.MatchString(h.site().Channel) {
		return fmt.Errorf(`channel: %q must be at most 64 letters, digits, ".", "_" and "-"`, h.Channel)
	}
	return nil
}

// Provision finds the app, and tells it of the channel.
func (h *TapHandler) Provision(ctx caddy.Context) (err error) {
	if h.app, err = findApp(ctx); err != nil {
		return err
	}
	index := h.app.options.Index
	if index == nil {
		return errors.New("hydrant_tap needs an index block in the global hydrant block")
	}
	index.Channels = append(index.Channels, h.site().Channel)
	return errors.Join(h.checkChannel(), h.gate().provision(ctx))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler. It answers every path.
func (h *TapHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	user, err := h.gate().authenticated(r)
	if err == nil {
		err = h.app.awaitStart(r.Context())
	}
	if err == nil {
		err = h.app.engine.AwaitSettings(r.Context())
	}
	if err != nil {
		tap.Fail(w, r, err)
		return nil
	}
	clientIP, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	h.site().Serve(h.app.engine, w, r, tap.Caller{User: user, Address: clientIP})
	return nil
}

// UnmarshalCaddyfile reads the directive:
//
//	hydrant_tap [CHANNEL] {
//		no_acks
//		user PLACEHOLDER
//		allow_unauthenticated
//	}
func (h *TapHandler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	args := d.RemainingArgs()
	if h.Channel = strings.Join(args, ""); len(args) > 1 {
		return d.Err("hydrant_tap: takes at most one channel")
	}
	if err := h.checkChannel(); err != nil {
		return d.Errf("hydrant_tap: %v", err)
	}
	for d.NextBlock(0) {
		if d.Val() != "no_acks" {
			if err := h.gate().readOption(d); err != nil {
				return err
			}
		} else if h.NoAcks = true; d.NextArg() {
			return d.Err("hydrant_tap: no_acks: takes no argument")
		}
	}
	return nil
}

var (
	_ caddy.Provisioner           = (*TapHandler)(nil)
	_ caddyhttp.MiddlewareHandler = (*TapHandler)(nil)
)
