// Package home serves a server's public page: what it is, how to read it, and
// why a PDS's or an account's events are not getting through.
package home

import (
	"bytes"
	"context"
	"crypto/sha256"
	_ "embed" // for the page's files
	"encoding/base64"
	"html/template"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/xrpc"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/perkey"
)

// One client may ask for a burst of pages, and then for one every so often.
const (
	pageBurst = 120
	pageEvery = time.Second / 2
)

// The page carries its style and its icon, so it takes no path but / from the site.
var (
	//go:embed page.html
	markup string
	//go:embed style.css
	style string
	//go:embed icon.svg
	icon []byte

	layout = template.Must(template.New("").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(style) },
		"icon": func() template.URL {
			return template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(icon))
		},
	}).Parse(markup))

	styleHash = sha256.Sum256([]byte(style))
	// No script may run at all, since the same origin may serve the dashboard.
	contentSecurityPolicy = "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(styleHash[:]) +
		"'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

// Page serves the page of one engine.
type Page struct {
	engine *engine.Engine
	public *xrpc.Handler
	visits *perkey.Limiter[string]

	mu      sync.Mutex
	latest  overview
	expires time.Time
}

// New returns a page that passes crawl requests to the engine's public routes.
func New(e *engine.Engine, public *xrpc.Handler) *Page {
	return &Page{engine: e, public: public, visits: perkey.NewLimiter[string](pageEvery, pageBurst)}
}

// Visitor is what only the server in front knows of a request.
type Visitor struct {
	// Address is the client's IP address.
	Address string
	// Secure is set if the client used TLS, and Prefix is the path under which the routes are mounted.
	Secure bool
	Prefix string
}

// visit is one request.
type visit struct {
	*Page
	w http.ResponseWriter
	r *http.Request
	// client is the address as limits count it.
	address, client string
	secure          bool
	prefix          string
}

// view is all that the template sees.
type view struct {
	overview
	Site    string
	Streams []stream
	// Query and Hostname fill the two forms.
	Query, Hostname string
	Requested       bool
	Answers         []answer
}

// Serve answers a request for the page: GET with or without a look-up in q, or POST from the crawl form.
func (p *Page) Serve(w http.ResponseWriter, r *http.Request, from Visitor) {
	v := &visit{p, w, r, from.Address, xrpc.ClientKey(from.Address), from.Secure, from.Prefix}
	header := w.Header()
	header.Set("Server", outbound.Agent)
	header.Set("Content-Security-Policy", contentSecurityPolicy)
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("Cache-Control", "no-store")
	if !p.visits.Allow(v.client) {
		header.Set("Retry-After", "1")
		httpio.Send(w, http.StatusTooManyRequests, "text/plain; charset=utf-8", []byte("Too many requests from this address. Try again in a second.\n"))
		return
	}

	// This is not derived from the request's context, whose values would make a
	// mirror's proxy abort the visitor's connection when its upstream breaks off.
	ctx, cancel := context.WithTimeout(p.engine.Draining(), 2*p.engine.Timing.Request)
	defer cancel()
	defer context.AfterFunc(r.Context(), cancel)()
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		v.get(ctx)
	case http.MethodPost:
		v.crawl(ctx)
	default:
		httpio.Fail(w, httpio.WrongMethod(w, http.MethodGet, http.MethodPost))
	}
}

func (v *visit) get(ctx context.Context) {
	params := v.r.URL.Query()
	typed := tidy(params.Get("q"))
	if typed == "" {
		v.show(http.StatusOK, view{})
		return
	}
	v.show(http.StatusOK, view{
		Query: strings.ToValidUTF8(typed[:min(len(typed), maxTyped)], ""), Requested: params.Has("requested"), Answers: v.lookUp(ctx, parseSubject(typed)),
	})
}

func (v *visit) show(status int, content view) {
	site := siteOf(v.secure, v.r.Host, v.prefix)
	content.overview, content.Site = v.overview(), site.Host
	content.Streams = streamsAt(site, content.HasIndex)
	var body bytes.Buffer
	if err := layout.Execute(&body, content); err != nil {
		httpio.Fail(v.w, err)
		return
	}
	httpio.Send(v.w, status, "text/html; charset=utf-8", body.Bytes())
}
