package xrpc

import (
	"net/http"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
)

// RefuseUnknown answers a request for a method that nothing serves. It reports
// false, and writes nothing, if the path is not below /xrpc/.
func RefuseUnknown(w http.ResponseWriter, path string) bool {
	method, ok := strings.CutPrefix(path, "/xrpc/")
	if ok {
		w.Header().Set("Server", outbound.Agent)
		w.Header().Set("Access-Control-Allow-Origin", "*")
		httpio.Fail(w, api.Errorf(http.StatusNotImplemented, "MethodNotImplemented", "this server has no method %.100q", method))
	}
	return ok
}
