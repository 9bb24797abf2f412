package xrpc

import (
	"bytes"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream/dictionary"
)

const jetstreamPrefix = "/xrpc/network.bsky.jetstream."

func (c *call) getZstdDictionary() error {
	current := dictionary.ID()
	if c.Query.Has("id") {
		id, err := strconv.ParseInt(c.Query.Get("id"), 10, 64)
		if err != nil {
			return api.Invalid("id must be an integer")
		}
		if id != int64(current) {
			return api.Errorf(http.StatusNotFound, "DictionaryNotFound", "dictionary %d is unknown; the current id is %d", id, current)
		}
	}
	header := c.W.Header()
	header.Set("Content-Type", "application/octet-stream")
	header.Set("X-Zstd-Dictionary-Id", fmt.Sprint(current))
	header.Set("ETag", fmt.Sprintf(`"zstd-dict-%d"`, current))
	header.Set("Cache-Control", "public, max-age=31536000, immutable")
	header.Set("Access-Control-Expose-Headers", "X-Zstd-Dictionary-Id, ETag")
	http.ServeContent(c.W, c.R, "", time.Time{}, bytes.NewReader(dictionary.Data))
	return nil
}

func (*call) noArchive() error {
	return api.Errorf(http.StatusNotImplemented, "MethodNotImplemented", "this server keeps no archive; subscribeEvents replays its window")
}
