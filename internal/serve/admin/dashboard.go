package admin

import (
	"embed"
	"net/http"
	"path"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
)

// Trusted Types make the browser refuse any attempt to treat a string as HTML.
const contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

var (
	//go:embed dashboard
	dashboardFiles embed.FS
	//go:embed openapi.json
	openAPIDocument []byte

	contentTypes = map[string]string{
		".html": "text/html; charset=utf-8", ".css": "text/css; charset=utf-8",
		".js": "text/javascript; charset=utf-8", ".svg": "image/svg+xml",
	}
)

func (c *call) dashboard() error { return c.asset("index.html") }

func (c *call) asset(name string) error {
	body, err := dashboardFiles.ReadFile("dashboard/" + name)
	if err != nil {
		return api.NotFound("the dashboard has no file %.80q", name)
	}
	httpio.Send(c.w, http.StatusOK, contentTypes[path.Ext(name)], body)
	return nil
}

func (c *call) openAPI() error {
	httpio.Send(c.w, http.StatusOK, "application/json", openAPIDocument)
	return nil
}
