package xrpc

import (
	"encoding/base64"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
)

// page reads the limit, and the key that the cursor stands for.
func (c *call) page(standard, most int) (after string, limit int, err error) {
	if limit, err = httpio.Limit(c.Query, standard, most); err != nil {
		return "", 0, err
	}
	key, err := base64.RawURLEncoding.DecodeString(c.Query.Get("cursor"))
	if err != nil {
		return "", 0, api.Invalid("cursor is not one that this server gave")
	}
	return string(key), limit, nil
}

// cursorAfter is safe in a URL even if a client does not escape it.
func cursorAfter[K ~string](key K) string { return base64.RawURLEncoding.EncodeToString([]byte(key)) }
