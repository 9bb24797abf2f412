package admin

import (
	"net/http"
	"slices"

	"github.com/caddy-hydrant/caddy-hydrant/crawler"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

var sourceFlags = map[string]func(*api.Source) bool{
	"is_pds":    func(s *api.Source) bool { return s.IsPDS },
	"running":   func(s *api.Source) bool { return s.Running },
	"failing":   func(s *api.Source) bool { return s.Failing },
	"throttled": func(s *api.Source) bool { return s.Throttled },
}

// matchingSources returns the sources that the query's filters pass.
func (c *call) matchingSources() ([]api.Source, error) {
	sources := c.engine.Ingest.Sources("")
	for name := range c.query {
		var keep func(*api.Source) bool
		switch flag := sourceFlags[name]; {
		case c.query.Get(name) == "":
			continue
		case name == "host" || name == "url":
			e, err := httpio.Endpoint(name, c.query.Get(name))
			if err != nil {
				return nil, err
			}
			keep = func(s *api.Source) bool { return s.Host == e.Host && (name == "host" || s.URL == e.String()) }
		case flag != nil:
			want, err := httpio.Bool(c.query, name)
			if err != nil {
				return nil, err
			}
			keep = func(s *api.Source) bool { return flag(s) == *want }
		default:
			return nil, api.Invalid("%.40q is not a filter; use host, url, is_pds, running, failing or throttled", name)
		}
		sources = slices.DeleteFunc(sources, func(s api.Source) bool { return !keep(&s) })
	}
	return sources, nil
}

func (c *call) listSources() error {
	sources, err := c.matchingSources()
	if err != nil {
		return err
	}
	return httpio.OK(c.w, sources)
}

func (c *call) getSource() error {
	if c.query.Get("url") == "" && c.query.Get("host") == "" {
		return api.Invalid("url or host is required")
	}
	switch sources, err := c.matchingSources(); {
	case err != nil:
		return err
	case len(sources) == 0:
		return api.NotFound("there is no such source")
	case len(sources) > 1:
		return api.Conflict("%d sources are on that host; ask by url", len(sources))
	default:
		return httpio.OK(c.w, sources[0])
	}
}

func (c *call) addSource() error {
	in, err := input[struct {
		URL    string `json:"url"`
		IsPDS  bool   `json:"is_pds"`
		Cursor *int64 `json:"cursor"`
	}](c)
	if err != nil {
		return err
	}
	rest, isPDS := endpoint.CutPDSPrefix(in.URL)
	e, err := httpio.Endpoint("url", rest)
	if err != nil {
		return err
	}
	if in.Cursor != nil && *in.Cursor < 0 {
		return api.Invalid("cursor must not be negative")
	}
	if err := c.engine.Ingest.AddSource(c.r.Context(), e, in.IsPDS || isPDS, in.Cursor); err != nil {
		return err
	}
	return c.created(e.String())
}

func (c *call) created(url string) error { return httpio.Reply(c.w, http.StatusCreated, urlInput{url}) }

type urlInput struct {
	URL string `json:"url"`
}

// withURL calls act with the endpoint in the url field.
func (c *call) withURL(act func(endpoint.Endpoint) error) error {
	in, err := input[urlInput](c)
	if err != nil {
		return err
	}
	return c.actOn("url", in.URL, act)
}

// withKey calls act with the endpoint in the key field.
func (c *call) withKey(act func(endpoint.Endpoint) error) error {
	in, err := input[struct {
		Key string `json:"key"`
	}](c)
	if err != nil {
		return err
	}
	return c.actOn("key", in.Key, act)
}

func (c *call) actOn(field, value string, act func(endpoint.Endpoint) error) error {
	e, err := httpio.Endpoint(field, value)
	if err != nil {
		return err
	}
	return c.done(act(e))
}

func (c *call) removeSource() error {
	return c.withURL(func(e endpoint.Endpoint) error { return c.engine.Ingest.RemoveSource(c.r.Context(), e) })
}

func (c *call) removeCrawlSource() error { return c.withURL(c.crawler.RemoveSource) }
func (c *call) resetCrawlCursors() error { return c.withKey(c.crawler.ResetCursors) }

func (c *call) resetCursor() error {
	return c.withKey(func(e endpoint.Endpoint) error { return c.engine.Ingest.ResetCursor(c.r.Context(), e) })
}

func (c *call) addCrawlSource() error {
	in, err := input[struct {
		URL  string `json:"url"`
		Mode string `json:"mode"`
	}](c)
	if err != nil {
		return err
	}
	source, err := crawler.ParseLister(in.URL)
	if err != nil {
		return api.Invalid("url: %v", err)
	}
	if in.Mode != "" {
		if source.Mode, err = crawler.ParseMode(in.Mode); err != nil {
			return err
		}
	}
	if err := c.crawler.AddSource(source); err != nil {
		return err
	}
	return c.created(source.Endpoint.HTTP())
}
