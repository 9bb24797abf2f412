package admin

import (
	"io"
	"strconv"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
)

func (c *call) backup() error {
	take, contentType := c.engine.Backup, "application/octet-stream"
	switch with := c.r.URL.Query().Get("with"); with {
	case "":
	case "index":
		take, contentType = c.engine.BackupWithIndex, "application/x-tar"
	default:
		return api.Invalid("with: %.40q is not index", with)
	}
	backup, err := take(c.r.Context())
	if err != nil {
		return err
	}
	defer backup.Close()
	c.w.Header().Set("Content-Type", contentType)
	c.w.Header().Set("Content-Disposition", `attachment; filename="`+backup.Name+`"`)
	c.w.Header().Set("Content-Length", strconv.FormatInt(backup.Size, 10))

	// The pipe lets a shutdown end the response even if the client reads it quickly.
	body, sink := io.Pipe()
	defer body.Close()
	go func() { sink.CloseWithError(backup.Send(sink)) }()
	defer httpio.Interrupt(c.engine.Draining(), c.w, func() { _ = body.Close() })()
	_, _ = io.Copy(c.w, body) // the client can tell a short body by its length
	return nil
}
