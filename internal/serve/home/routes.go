package home

import (
	"bytes"
	"context"
	"encoding/json"
	"net/http"
	"net/url"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
)

// call asks one of this server's com.atproto.sync routes on the visitor's behalf.
// So the page can do nothing that the visitor could not, comes under the same
// limits, and on a mirror reaches the upstream as they would.
func call[T any](ctx context.Context, v *visit, verb, target string, body []byte) (value T, refusal *api.Error) {
	failed := &api.Error{Status: http.StatusBadGateway, Name: "UpstreamFailure"}
	r, err := http.NewRequestWithContext(ctx, verb, "/xrpc/com.atproto.sync."+target, bytes.NewReader(body))
	if err != nil {
		return value, failed
	}
	if body != nil {
		r.Header.Set("Content-Type", "application/json")
	}
	w := &reply{header: http.Header{}, status: http.StatusOK}
	switch {
	case !v.public.Serve(w, r, v.address):
		return value, failed
	case w.status != http.StatusOK:
		refusal = &api.Error{Status: w.status}
		_ = json.Unmarshal(w.body, refusal) // an upstream's need not be JSON
		return value, refusal
	case verb == http.MethodGet && json.Unmarshal(w.body, &value) != nil:
		return value, failed
	}
	return value, nil
}

func query[T any](ctx context.Context, v *visit, method string, params url.Values) (T, *api.Error) {
	return call[T](ctx, v, http.MethodGet, method+"?"+params.Encode(), nil)
}

// reply keeps a short answer.
type reply struct {
	header http.Header
	status int
	body   []byte
}

func (w *reply) Header() http.Header    { return w.header }
func (w *reply) WriteHeader(status int) { w.status = status }

func (w *reply) Write(p []byte) (int, error) {
	if len(w.body)+len(p) > httpio.MaxBody {
		return 0, http.ErrContentLength
	}
	w.body = append(w.body, p...)
	return len(p), nil
}
