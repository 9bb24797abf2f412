package pipeline

import (
	"fmt"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

func TestRefusalsKeepTheLastOfEachReason(t *testing.T) {
	for reasons, want := range map[string]string{
		"a a a":           "a×3",
		"a b a":           "a×2 b×1",
		"a b c d e f":     "f×1 e×1 d×1 c×1 b×1",
		"a b c d e a f f": "f×2 a×2 e×1 d×1 c×1",
	} {
		var r Refusals
		for reason := range strings.FieldsSeq(reasons) {
			r.note(api.NewFailure(reason, ""), "did:web:a.test")
		}
		var got []string
		for _, refusal := range r.List() {
			got = append(got, fmt.Sprint(refusal.Kind, "×", refusal.Count))
			require.EqualValues(t, "did:web:a.test", refusal.DID)
		}
		require.Equal(t, want, strings.Join(got, " "), reasons)
	}
	for _, did := range []string{"<b>", "did:web:" + strings.Repeat("a", maxRefusedDID)} {
		var r Refusals
		r.note(api.NewFailure("a", ""), syntax.DID(did))
		require.Empty(t, r.List()[0].DID)
	}
}
