// Package api holds the shapes that go over HTTP: the answers of the admin and
// public routes, and the errors that explain a refusal.
package api

import (
	"fmt"
	"net/http"
	"strings"
	"time"
)

// Error is a refusal, with the HTTP status that goes with it.
type Error struct {
	Status  int    `json:"-"`
	Name    string `json:"error"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// Errorf returns a refusal.
func Errorf(status int, name, format string, args ...any) error {
	return &Error{Status: status, Name: name, Message: fmt.Sprintf(format, args...)}
}

// Invalid returns a 400.
func Invalid(format string, args ...any) error {
	return Errorf(http.StatusBadRequest, "InvalidRequest", format, args...)
}

// NotFound returns a 404.
func NotFound(format string, args ...any) error {
	return Errorf(http.StatusNotFound, "NotFound", format, args...)
}

// Conflict returns a 409.
func Conflict(format string, args ...any) error {
	return Errorf(http.StatusConflict, "Conflict", format, args...)
}

// Failure is something that went wrong, kept to be shown.
type Failure struct {
	// At is in Unix seconds.
	At     int64  `json:"at"`
	Kind   string `json:"kind"`
	Detail string `json:"detail"`
}

// NewFailure dates a failure and bounds its detail, which may quote a stranger.
func NewFailure(kind, detail string) *Failure {
	const maxDetail = 300
	if len(detail) > maxDetail {
		detail = detail[:maxDetail] + "…"
	}
	return &Failure{At: time.Now().Unix(), Kind: kind, Detail: strings.ToValidUTF8(detail, "?")}
}
