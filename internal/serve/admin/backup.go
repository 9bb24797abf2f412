package admin

import (
	"io"
	"os"
	"strconv"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
)

func (c *call) backup() error {
	return c.engine.Backup(c.r.Context(), func(file *os.File, size int64) {
		c.w.Header().Set("Content-Type", "application/octet-stream")
		c.w.Header().Set("Content-Disposition", `attachment; filename="`+engine.DatabaseFile+`"`)
		c.w.Header().Set("Content-Length", strconv.FormatInt(size, 10))
		defer httpio.Interrupt(c.engine.Draining(), c.w, func() { _ = file.Close() })()
		_, _ = io.Copy(c.w, file) // the client can tell a short body by its length
	})
}
