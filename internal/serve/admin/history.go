package admin

import (
	"strconv"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/history"
)

func (c *call) getHistory() error {
	now := time.Now()
	secs, until := int64(time.Hour/time.Second), now.Unix()
	var err error
	if text, most := c.query.Get("secs"), int64(history.Span/time.Second); text != "" {
		if secs, err = strconv.ParseInt(text, 10, 64); err != nil || secs < 1 || secs > most {
			return api.Invalid("secs must be from 1 to %d, which is a week", most)
		}
	}
	if text := c.query.Get("until"); text != "" {
		if until, err = strconv.ParseInt(text, 10, 64); err != nil || until < 0 {
			return api.Invalid("until must be a time in Unix seconds, not %.40q", text)
		}
	}
	return httpio.OK(c.w, c.engine.History(now, time.Unix(min(until, now.Unix()), 0), time.Duration(secs)*time.Second))
}
