// Package httpio has what the public and the admin routes share: JSON answers,
// errors, and reading parameters and bodies.
package httpio

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// MaxBody bounds a request body, but for lists of accounts.
const MaxBody = 64 << 10

// Reply writes a JSON answer. It returns an error only before it has written.
func Reply[T any](w http.ResponseWriter, status int, value T) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	Send(w, status, "application/json", append(body, '\n'))
	return nil
}

// OK is Reply with status 200.
func OK[T any](w http.ResponseWriter, value T) error { return Reply(w, http.StatusOK, value) }

// Send writes an answer that browsers will not take for another type.
func Send(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the client has gone
}

// Fail answers with err: a refusal as it is, and anything else as a 500.
func Fail(w http.ResponseWriter, err error) {
	e, ok := errors.AsType[*api.Error](err)
	if !ok {
		e = &api.Error{Status: http.StatusInternalServerError, Name: "InternalServerError", Message: err.Error()}
	}
	_ = Reply(w, e.Status, e) // two strings always encode
}

// WrongMethod returns a 405.
func WrongMethod(w http.ResponseWriter, allowed ...string) error {
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	return api.Errorf(http.StatusMethodNotAllowed, "MethodNotAllowed", "use %s", strings.Join(allowed, " or "))
}

// Query parses the query string. Unlike URL.Query it drops nothing in silence,
// which would turn a filter into no filter, and takes as many pairs as a filter may have.
func Query(r *http.Request) (url.Values, error) {
	query := url.Values{}
	for pair := range strings.SplitSeq(r.URL.RawQuery, "&") {
		one, err := url.ParseQuery(pair)
		if err != nil {
			return nil, api.Invalid("query parameter %.60q: %v", pair, err)
		}
		for name, values := range one {
			query[name] = append(query[name], values...)
		}
	}
	return query, nil
}

// Limit reads the limit parameter.
func Limit(query url.Values, standard, most int) (int, error) {
	if query.Get("limit") == "" {
		return standard, nil
	}
	n, err := strconv.Atoi(query.Get("limit"))
	if err != nil || n < 1 || n > most {
		return 0, api.Invalid("limit must be from 1 to %d", most)
	}
	return n, nil
}

// Bool reads an optional boolean parameter.
func Bool(query url.Values, name string) (*bool, error) {
	if query.Get(name) == "" {
		return nil, nil
	}
	b, err := strconv.ParseBool(query.Get(name))
	if err != nil {
		return nil, api.Invalid("%s must be true or false", name)
	}
	return &b, nil
}

// DID parses the value of the named field.
func DID(name, value string) (syntax.DID, error) {
	did, err := syntax.ParseDID(strings.TrimSpace(value))
	if err != nil {
		return "", api.Invalid("%s must be a DID, not %.80q", name, value)
	}
	return did, nil
}

// Endpoint parses the value of the named field.
func Endpoint(name, value string) (endpoint.Endpoint, error) {
	if value == "" {
		return endpoint.Endpoint{}, api.Invalid("%s is required", name)
	}
	e, err := endpoint.Parse(value)
	if err != nil {
		return e, api.Invalid("%s: %v", name, err)
	}
	return e, nil
}

// Body is Text without the space around it.
func Body(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	body, err := Text(w, r, limit)
	return bytes.TrimSpace(body), err
}

// Text reads a request's body as UTF-8, whichever encoding a byte-order mark declares, without the mark.
func Text(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	tooLarge := api.Errorf(http.StatusRequestEntityTooLarge, "PayloadTooLarge", "the body exceeds %d bytes", limit)
	if r.ContentLength > limit {
		return nil, tooLarge
	}
	body, err := io.ReadAll(transform.NewReader(http.MaxBytesReader(w, r.Body, limit), unicode.BOMOverride(transform.Nop)))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge
	}
	if err != nil {
		return nil, api.Invalid("reading the body: %v", err)
	}
	if bytes.IndexByte(body, 0) >= 0 {
		return nil, api.Invalid("the body has NUL bytes, so it may be UTF-16 without a byte-order mark: save it as UTF-8")
	}
	return body, nil
}

// Interrupt cuts a long response short when ctx ends, so that it cannot hold
// up shutdown. Call the returned function before the handler returns.
func Interrupt(ctx context.Context, w http.ResponseWriter, stopSource func()) (done func()) {
	finished := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(finished)
		stopSource()
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now()) // where it is supported
	})
	return func() {
		if !stop() {
			<-finished
		}
	}
}
