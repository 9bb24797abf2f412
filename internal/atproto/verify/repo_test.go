package verify

import (
	"bytes"
	"context"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

func TestRepoNeedsEveryBlock(t *testing.T) {
	a, _ := history(t, 1, 20)
	open := func(data []byte) error {
		_, err := OpenRepo(context.Background(), bytes.NewReader(data), int64(len(data)), a.DID, farFuture)
		return err
	}
	var file car.File
	require.NoError(t, file.Parse(a.CAR()))
	require.NoError(t, open(car.Encode(file.Root, slices.Concat(file.Blocks, file.Blocks)...)), "any order, and repeats")
	for i := range file.Blocks {
		require.ErrorIs(t, open(car.Encode(file.Root, slices.Delete(slices.Clone(file.Blocks), i, i+1)...)), car.ErrTruncated)
	}
	for cut := range len(a.CAR()) {
		require.Error(t, open(a.CAR()[:cut]))
	}
}

func TestNodeStructureIsChecked(t *testing.T) {
	// "asdf" and "2653ae71" lie on layer 0, and "blue" on layer 1.
	value := car.Sum(nil)
	build := func(left car.CID, keys ...string) []byte {
		n := node{subtrees: make([]subtree, len(keys)+1)}
		n.subtrees[0].cid = left
		for _, key := range keys {
			n.entries = append(n.entries, entry{[]byte(key), value})
		}
		return n.encode(nil)
	}
	decode := func(block []byte, at subtree, layer int) reject.Reason {
		_, err := new(node).decode(block, &at, layer, nil)
		return reject.ReasonOf(err)
	}
	require.Equal(t, reject.None, decode(build(car.CID{}, "2653ae71", "asdf"), subtree{}, anyLayer))
	require.Equal(t, reject.None, decode(build(car.CID{}), subtree{}, anyLayer))
	for name, got := range map[string]reject.Reason{
		"out of order":          decode(build(car.CID{}, "asdf", "2653ae71"), subtree{}, anyLayer),
		"mixed layers":          decode(build(car.CID{}, "asdf", "blue"), subtree{}, anyLayer),
		"wrong layer":           decode(build(car.CID{}, "blue"), subtree{}, 0),
		"beyond its parent":     decode(build(car.CID{}, "asdf"), subtree{high: []byte("a")}, 0),
		"child of a leaf":       decode(build(value, "asdf"), subtree{}, anyLayer),
		"empty inner node":      decode(build(car.CID{}), subtree{}, 1),
		"root that only points": decode(build(value), subtree{}, anyLayer),
	} {
		require.Equal(t, reject.BadTree, got, name)
	}
}
