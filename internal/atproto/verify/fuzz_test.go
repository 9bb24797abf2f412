package verify

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/atproto/repo/mst"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
)

// FuzzFrame holds the frame reader to indigo: a commit that we call proved,
// indigo reads the same way and accepts.
func FuzzFrame(f *testing.F) {
	_, events := history(f, 1, 10)
	for _, e := range events {
		f.Add(e.Encode(7))
	}
	for _, raw := range fixture.Frames(f, "pds2") {
		f.Add(raw)
	}
	f.Add(firehose.EncodeError("FutureCursor", "no"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		frame, result, err := ours(raw)
		if err != nil {
			return
		}
		var renumbered firehose.Frame
		require.NoError(t, renumbered.Parse(frame.AppendWithSeq(nil, 1<<40)))
		require.Equal(t, int64(1<<40), renumbered.Seq)
		require.Equal(t, frame.Digest(), renumbered.Digest())
		if frame.Kind == firehose.Identity && frame.Handle != "" {
			require.Equal(t, "a.test", frame.WithHandle("a.test").Handle)
		}
		if frame.Kind != firehose.Commit || result.Proof != Proved || len(frame.Ops) == 0 {
			return
		}
		theirs, err := indigos(raw)
		if errors.Is(err, errUndecodable) {
			return // it reads fields that we pass over
		}
		require.Equal(t, theirs.Repo, string(frame.DID))
		require.Equal(t, theirs.Seq, frame.Seq)
		require.Equal(t, []byte(theirs.Blocks), frame.Blocks)
		require.Len(t, theirs.Ops, len(frame.Ops))
		if !errors.Is(err, mst.ErrPartialTree) && !differsByDesign(frame, err) {
			require.NoError(t, err)
		}
	})
}

// differsByDesign reports the cases in which the specification allows what indigo refuses.
func differsByDesign(f *firehose.Frame, theirs error) bool {
	unchanged := slices.ContainsFunc(f.Ops, func(op firehose.Op) bool { return op.CID == op.Prev })
	return theirs != nil && (unchanged || strings.Contains(theirs.Error(), "invalid header"))
}

// FuzzCAR checks that the two CAR readers agree. It then gives every block its
// true hash, so that damaged commits, nodes and records reach their readers.
func FuzzCAR(f *testing.F) {
	a, events := history(f, 1, 6)
	f.Add(a.CAR())
	f.Add([]byte(events[3].Commit.Blocks))
	f.Add(fixture.Read(f, fixture.Recording("repos/carol.car")))
	f.Fuzz(func(t *testing.T, data []byte) {
		var file car.File
		parseErr := file.Parse(data)
		blocks := 0
		scanner, err := car.NewScanner(bytes.NewReader(data))
		for ; err == nil; blocks++ {
			_, err = scanner.Next()
		}
		if parseErr != nil {
			require.NotErrorIs(t, err, io.EOF)
			return
		}
		require.ErrorIs(t, err, io.EOF)
		require.Len(t, file.Blocks, blocks-1)
		_, _ = OpenRepo(context.Background(), bytes.NewReader(data), int64(len(data)), a.DID, farFuture)

		for _, b := range file.Blocks {
			_, _ = ParseCommit(b, a.DID, farFuture)
			if text, err := dagcbor.AppendJSON(nil, b.Data); err == nil {
				require.True(t, json.Valid(text), "%q", text)
			}
			var n node
			if _, err := n.decode(b.Data, &subtree{}, anyLayer, nil); err != nil {
				continue
			}
			require.Equal(t, b.Data, []byte(n.encode(nil)), "a node has one encoding")
			// Hashes are not checked here, so links may even form a cycle.
			tr := tree{blocks: file}
			tr.reset(b.CID)
			ops := []firehose.Op{{Action: firehose.Delete, Path: "com.example.thing/gone", Prev: b.CID}}
			for _, e := range n.entries {
				ops = append(ops, firehose.Op{Action: firehose.Create, Path: string(e.key), CID: e.value})
			}
			_, _ = prove(&tr, &firehose.Frame{PrevData: b.CID}, ops)
		}
	})
}
