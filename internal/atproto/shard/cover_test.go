package shard_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
)

func parseAll(t *testing.T, list string) (shards []shard.Shard) {
	for text := range strings.FieldsSeq(list) {
		s, err := shard.Parse(text)
		require.NoError(t, err)
		shards = append(shards, s)
	}
	return shards
}

func TestMissingAndDisjoint(t *testing.T) {
	for _, c := range []struct{ live, missing, disjoint string }{
		{"", "[0/1]", "[]"},
		{"0/1 0/1", "[]", "[0/1]"},
		{"0/2 0/2", "[1/2]", "[0/2]"},
		{"1/2 0/2 1/2", "[]", "[0/2 1/2]"},
		{"1/3", "[0/3 2/3]", "[1/3]"},
		{"0/2 1/4 3/4", "[]", "[0/2 1/4 3/4]"},
		{"0/2 1/4", "[3/4]", "[1/4 0/2]"},
		{"0/2 0/1", "[]", "[0/1]"},
		{"0/2 0/3 1/3 2/3", "[]", "[0/3 1/3 2/3]"},
		{"0/2 1/2 5/4000000001", "[]", "[0/2 1/2]"},
	} {
		live := parseAll(t, c.live)
		require.Equal(t, c.missing, fmt.Sprint(shard.Missing(live)), c.live)
		require.Equal(t, c.disjoint, fmt.Sprint(shard.Disjoint(live)), c.live)
	}
	require.Len(t, shard.Missing(parseAll(t, "0/4000000000")), 256)
}
