package backlink

import (
	"fmt"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/atproto/atdata"
	"github.com/stretchr/testify/require"
)

func record(t *testing.T, text string) []byte {
	value, err := atdata.UnmarshalJSON([]byte(text))
	require.NoError(t, err)
	cbor, err := atdata.MarshalCBOR(value)
	require.NoError(t, err)
	return cbor
}

func link(t *testing.T, path, uri string) Link {
	subject, ok := ParseSubject([]byte(uri))
	require.True(t, ok, uri)
	return Link{subject, ParsePath(path)}
}

func TestWhatIsASubject(t *testing.T) {
	for text, is := range map[string]bool{
		"did:plc:abc": true, "at://did:plc:abc/a.b.c/1": true, "https://a.test/é?q=1#x": true, "urn:isbn:1": true, "http://%": true,
		"": false, "word": false, "note:": false, ":a": false, "2026-01-01T00:00:00Z": false, "see https://a.test": false,
		"https://a.test is good": false, "https://a.test\n": false, "https://a.test/" + strings.Repeat("a", MaxSubject): false,
	} {
		_, ok := ParseSubject([]byte(text))
		require.Equal(t, is, ok, "%.40q", text)
	}
}

func TestSpellingsOfASubject(t *testing.T) {
	for pair, same := range map[[2]string]bool{
		{"https://a.test/", "HTTPS://A.test:443"}:        true,
		{"https://a.test/é", "https://a.test/%C3%A9"}:    true,
		{"http://a.test/?q", "http://a.test:80?q"}:       true,
		{"https://a.test/", "http://a.test/"}:            false,
		{"https://a.test/", "https://a.test:80/"}:        false,
		{"https://a.test/a", "https://a.test/A"}:         false,
		{"https://a.test/a", "https://a.test/a#b"}:       false,
		{"at://did:a:b/a.b.c/x", "at://did:a:b/a.b.c/X"}: false,
	} {
		require.Equal(t, same, link(t, "", pair[0]) == link(t, "", pair[1]), pair)
	}
}

func TestLinksOfARecord(t *testing.T) {
	require.ElementsMatch(t, []Link{
		link(t, "reply.root.uri", "at://did:a:b/a.b.c/1"),
		link(t, ".reply.parent.uri", "at://did:a:b/a.b.c/1"),
		link(t, "facets[].features[a.b.c#mention].did", "did:a:b"),
		link(t, "facets[].features[a.b.c#link].uri", "https://a.test"),
		link(t, "grid[][]", "did:a:c"),
	}, In(record(t, `{
		"$type": "a.b.c", "text": "hello did:a:b", "n": -1, "no": null, "yes": true, "raw": {"$bytes": "ZGlkOmE6Yg"},
		"reply": {"root": {"uri": "at://did:a:b/a.b.c/1"}, "parent": {"uri": "at://did:a:b/a.b.c/1"}},
		"facets": [{"features": [{"$type": "a.b.c#mention", "did": "did:a:b"}, {"$type": "a.b.c#link", "uri": "https://a.test"}]}],
		"grid": [["did:a:c", 1], [], ["did:a:c"]]
	}`)))
	require.Empty(t, In(nil))
}

func TestOnlyTheFirstLinksCount(t *testing.T) {
	var (
		items []string
		want  []Link
	)
	for i := range MaxLinks + 10 {
		items, want = append(items, fmt.Sprintf(`"did:a:%d"`, i)), append(want, link(t, "a[]", fmt.Sprint("did:a:", i)))
	}
	require.ElementsMatch(t, want[:MaxLinks], In(record(t, `{"a": [`+strings.Join(items, ",")+`], "later": "did:a:b"}`)))
}
