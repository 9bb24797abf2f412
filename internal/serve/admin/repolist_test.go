package admin

import (
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
)

func TestRepoList(t *testing.T) {
	const a, b = "did:plc:ewvi7nxzyoun6zhxrhs64oiz", "did:web:localhost%3A8080"
	read := func(body string) ([]syntax.DID, error) {
		return (&call{w: httptest.NewRecorder(), r: httptest.NewRequest("PUT", "/repos", strings.NewReader(body))}).repoList()
	}
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("# Zoë\r\n" + a + "\r\n" + b + "\r\n")
	require.NoError(t, err)
	for name, body := range map[string]string{
		"lines":               a + "\n" + b,
		"comments and blanks": "\n# ours\n\n  " + a + "  # was did:plc:old\n#did:plc:gone\n\t" + b + "\n\n",
		"CRLF and a mark":     "\ufeff" + a + "\r\n" + b + "\r\n",
		"CR":                  "# ours\r" + a + "\r" + b + "\r",
		"UTF-16":              utf16,
		"a Latin-1 comment":   "# Zo\xeb\n" + a + "\n" + b,
		"joined files":        "\ufeff" + a + "\n\ufeff" + b + "\n\x1a",
		"a spreadsheet":       `"` + a + "\",,\n,,\n" + b + ";\n",
		"pasted":              "\u200e" + a + "\u00a0\n" + b + "\u200b\n",
		"items":               "\n" + `{"did": "` + a + `"}` + "\n" + `{"did": "` + b + `"}`,
		"an array":            `[{"did": "` + a + `"}, {"did": "` + b + `"}]`,
	} {
		dids, err := read(body)
		require.NoError(t, err, name)
		require.Equal(t, []syntax.DID{a, b}, dids, name)
	}
	for body, want := range map[string]string{
		"\n\r\n# ours\n" + a + "\nalice.test\n": `line 5 must be a DID, not "alice.test"`,
		a + " alice\n":                          "line 1 must be a DID",
		a + "\n" + a + "," + b:                  "line 2 has several DIDs",
		a + a:                                   "--data-binary",
		a + " # alice" + b:                      "--data-binary",
		"# ours" + a:                            "only comments",
		" \n":                                   "the body must be",
		`[{"did": "` + a + `"}`:                 "cut short",
	} {
		dids, err := read(body)
		require.ErrorContains(t, err, want, body)
		require.Empty(t, dids)
	}
}
