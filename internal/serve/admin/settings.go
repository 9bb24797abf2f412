package admin

import (
	"cmp"
	"encoding/json"
	"errors"
	"slices"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
)

func (c *call) getIngestion() error { return httpio.OK(c.w, c.engine.Ingestion()) }

func (c *call) patchIngestion() error {
	in, err := input[engine.IngestionEdit](c)
	if err != nil {
		return err
	}
	if err := c.engine.EditIngestion(c.r.Context(), in); err != nil {
		return err
	}
	return c.getIngestion()
}

// setEdit replaces a set if given an array, and edits it if given {item: bool}.
type setEdit struct {
	replacement []string
	members     map[string]bool
}

func (e *setEdit) UnmarshalJSON(raw []byte) error {
	if json.Unmarshal(raw, &e.members) == nil || json.Unmarshal(raw, &e.replacement) == nil {
		return nil
	}
	return errors.New("signals, collections and excludes take an array of strings, or {item: true or false}")
}

func (e *setEdit) apply(set []string) []string {
	if e.replacement != nil {
		return e.replacement
	}
	for item, member := range e.members {
		if set = slices.DeleteFunc(set, func(s string) bool { return s == item }); member {
			set = append(set, item)
		}
	}
	return set
}

func (c *call) getFilter() error { return httpio.OK(c.w, c.index.Filter().Filter) }

func (c *call) patchFilter() error {
	in, err := input[struct {
		Mode        api.FilterMode `json:"mode"`
		Signals     setEdit        `json:"signals"`
		Collections setEdit        `json:"collections"`
		Excludes    setEdit        `json:"excludes"`
	}](c)
	if err != nil {
		return err
	}
	err = c.index.EditFilter(func(f *api.Filter) {
		f.Mode = cmp.Or(in.Mode, f.Mode)
		f.Signals, f.Collections, f.Excludes = in.Signals.apply(f.Signals), in.Collections.apply(f.Collections), in.Excludes.apply(f.Excludes)
	})
	if err != nil {
		return err
	}
	return c.getFilter()
}
