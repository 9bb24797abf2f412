package peers

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/stretchr/testify/assert"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// Pair is a peer and the server that stands in for it.
type Pair struct {
	Theirs, Ours *testclient.Client
	// Extra names the fields that only our answers may have.
	Extra []string
}

// Same sends one request to both, and requires the status of both, and answers of one shape.
func (p Pair) Same(status int, method, path, body string) (theirs, ours testclient.Response) {
	t := p.Ours.T
	t.Helper()
	theirs, ours = p.Theirs.Do(method, path, body), p.Ours.Do(method, path, body)
	exchange := fmt.Sprintf("%s %s %s\ntheirs: %d %s\nours: %d %s", method, path, body, theirs.Status, theirs.Body, ours.Status, ours.Body)
	assert.Equal(t, status, theirs.Status, "the peer's status: %s", exchange)
	assert.Equal(t, status, ours.Status, "our status: %s", exchange)
	assert.Equal(t, Shape(theirs.Body), Shape(ours.Body, p.Extra...), exchange)
	return theirs, ours
}

// Equal is Same for a GET whose answers must also hold the same values.
func (p Pair) Equal(path string) {
	p.Ours.T.Helper()
	theirs, ours := p.Same(200, "GET", path, "")
	assert.JSONEq(p.Ours.T, theirs.Body, ours.Body, path)
}

// Shape describes a body without its values: the names and types of its fields,
// but for those ignored, and the kinds of item in its arrays.
func Shape(body string, ignored ...string) string {
	raw := json.RawMessage(strings.TrimSpace(body))
	switch {
	case len(raw) == 0:
		return "empty"
	case !json.Valid(raw):
		return "text"
	}
	var parts []string
	switch raw[0] {
	case '{':
		var fields map[string]json.RawMessage
		_ = json.Unmarshal(raw, &fields) // it is valid
		for _, name := range slices.Sorted(maps.Keys(fields)) {
			if !slices.Contains(ignored, name) {
				parts = append(parts, name+": "+Shape(string(fields[name]), ignored...))
			}
		}
		return "{" + strings.Join(parts, ", ") + "}"
	case '[':
		var items []json.RawMessage
		_ = json.Unmarshal(raw, &items) // it is valid
		for _, item := range items {
			parts = append(parts, Shape(string(item), ignored...))
		}
		slices.Sort(parts)
		return "[" + strings.Join(slices.Compact(parts), " | ") + "]"
	case '"':
		return "string"
	case 't', 'f':
		return "boolean"
	case 'n':
		return "null"
	}
	return "number"
}
