package admin

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
)

const (
	// maxRepoList bounds a list of accounts, at about 180,000 in JSON.
	maxRepoList = 8 << 20

	listForms = `the body must be DIDs one to a line, or {"did": "…"} items, one to a line or in an array`
	keepLines = "curl keeps line ends with --data-binary, but not with -d"
)

var (
	lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")
	didStart = regexp.MustCompile(`did:(plc|web):`)
)

// repoList reads the accounts of a request, from its query if it has no body.
func (c *call) repoList() ([]syntax.DID, error) {
	body, err := httpio.Text(c.w, c.r, maxRepoList)
	if err != nil {
		return nil, err
	}
	if text := bytes.TrimSpace(body); len(text) > 0 {
		c.input = excerpt(text)
	} else if c.query.Has("did") {
		var items []didInput
		for _, did := range c.query["did"] {
			items = append(items, didInput{did})
		}
		body, _ = json.Marshal(items) // strings always encode
	}
	return parseRepoList(body)
}

// parseRepoList tells the forms apart by content, since curl labels any body as a web form.
func parseRepoList(body []byte) ([]syntax.DID, error) {
	body = bytes.ReplaceAll(body, []byte("\ufeff"), nil) // left by joining files
	switch text := bytes.TrimSpace(body); {
	case len(text) == 0:
		return nil, api.Invalid(listForms)
	case text[0] == '[' || text[0] == '{':
		return parseItems(text)
	}
	return parseLines(string(body))
}

// parseItems reads {"did"} items, as an array or one after another.
func parseItems(body []byte) (dids []syntax.DID, err error) {
	decoder := json.NewDecoder(bytes.NewReader(body))
	isArray := body[0] == '['
	if isArray {
		_, _ = decoder.Token() // the bracket
	}
	for decoder.More() {
		var item didInput
		place := fmt.Sprintf("item %d", len(dids)+1)
		if err := decoder.Decode(&item); err != nil {
			return nil, api.Invalid("%s: %s; %s", place, explain(err), listForms)
		}
		did, err := httpio.DID(place+": did", item.DID)
		if err != nil {
			return nil, err
		}
		dids = append(dids, did)
	}
	if rest := string(bytes.TrimSpace(body[decoder.InputOffset():])); isArray && rest != "]" || !isArray && rest != "" {
		return nil, api.Invalid("the list is cut short or has stray text after item %d; %s", len(dids), listForms)
	}
	return dids, nil
}

// parseLines reads one DID to a line. A # starts a comment, and no DID has one.
func parseLines(text string) (dids []syntax.DID, err error) {
	lines, number := lineEnds.Replace(text), 0
	unbroken := !strings.Contains(lines, "\n")
	for line := range strings.Lines(lines) {
		number++
		value, _, _ := strings.Cut(line, "#")
		// DIDs that have run together still have the syntax of one. In a text that
		// has lost all its line ends, a comment would swallow the rest.
		if runTogether(value) || unbroken && runTogether(line) {
			return nil, api.Invalid("line %d has several DIDs, where each needs a line; %s", number, keepLines)
		}
		if value = bareCell(value); value == "" {
			continue
		}
		did, err := httpio.DID(fmt.Sprint("line ", number), value)
		if err != nil {
			return nil, err
		}
		dids = append(dids, did)
	}
	if len(dids) == 0 {
		return nil, api.Invalid("the list has only comments; %s", keepLines)
	}
	return dids, nil
}

func runTogether(text string) bool { return len(didStart.FindAllStringIndex(text, 2)) > 1 }

// bareCell strips what spreadsheets and the clipboard leave around a value:
// quotes, empty cells, and characters that do not show. None can be part of a DID.
func bareCell(text string) string {
	return strings.TrimFunc(text, func(r rune) bool {
		return unicode.IsSpace(r) || unicode.In(r, unicode.Cf, unicode.Cc) || strings.ContainsRune(`"',;`, r)
	})
}
