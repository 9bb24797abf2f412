package admin

import (
	"encoding/json"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

type description struct {
	Paths      map[string]map[string]json.RawMessage
	Components struct {
		Schemas map[string]struct {
			Properties map[string]json.RawMessage
			Required   []string
		}
	}
}

func readDescription(t *testing.T) (d description) {
	require.NoError(t, json.Unmarshal(openAPIDocument, &d))
	return d
}

func TestOpenAPIHasExactlyTheRoutes(t *testing.T) {
	var served, described []string
	for _, rt := range routes {
		served = append(served, rt.method+" "+rt.path)
	}
	d := readDescription(t)
	for path, operations := range d.Paths {
		for method := range operations {
			described = append(described, strings.ToUpper(method)+" "+path)
		}
	}
	require.ElementsMatch(t, served, described)
	for _, match := range regexp.MustCompile(`#/components/schemas/(\w+)`).FindAllSubmatch(openAPIDocument, -1) {
		require.Contains(t, d.Components.Schemas, string(match[1]))
	}
}

func TestOpenAPIHasExactlyTheFields(t *testing.T) {
	schemas := readDescription(t).Components.Schemas
	var compare func(reflect.Type)
	compare = func(answer reflect.Type) {
		var all, always []string
		for _, field := range reflect.VisibleFields(answer) {
			name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
			if field.Anonymous || name == "-" {
				continue
			}
			if all = append(all, name); options != "omitempty" {
				always = append(always, name)
			}
			nested := field.Type
			if nested.Kind() == reflect.Pointer {
				nested = nested.Elem()
			}
			if nested.Kind() == reflect.Struct {
				compare(nested)
			}
		}
		schema := schemas[answer.Name()]
		require.ElementsMatch(t, all, slices.Collect(maps.Keys(schema.Properties)), answer.Name())
		require.ElementsMatch(t, always, schema.Required, answer.Name())
	}
	for _, answer := range []reflect.Type{
		reflect.TypeFor[api.Stats](), reflect.TypeFor[api.Source](), reflect.TypeFor[api.CrawlSource](), reflect.TypeFor[api.Repo](), reflect.TypeFor[api.Consumer](),
		reflect.TypeFor[api.Filter](), reflect.TypeFor[api.Assignment](), reflect.TypeFor[api.Error](), reflect.TypeFor[tiers.Tier](),
		reflect.TypeFor[api.HostLimit](), reflect.TypeFor[api.History](), reflect.TypeFor[api.Point](), reflect.TypeFor[api.Census](), reflect.TypeFor[api.CollectionCount](),
	} {
		compare(answer)
	}
}
