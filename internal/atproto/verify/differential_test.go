package verify

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/repo"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// farFuture lets recorded revs pass whatever this machine's clock says.
var farFuture = time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)

func init() { slog.SetDefault(slog.New(slog.DiscardHandler)) } // indigo logs each unproved commit

func ours(raw []byte) (*firehose.Frame, Result, error) {
	f := new(firehose.Frame)
	if err := f.Parse(raw); err != nil {
		return f, Result{}, err
	}
	if err := f.Validate(); err != nil || f.Kind != firehose.Commit && f.Kind != firehose.Sync {
		return f, Result{}, err
	}
	result, err := Event(f, farFuture)
	return f, result, err
}

var errUndecodable = errors.New("indigo cannot decode the frame")

func indigos(raw []byte) (commit atproto.SyncSubscribeRepos_Commit, err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("indigo panicked: %v", p)
		}
	}()
	header := dagcbor.NewReader(raw)
	if err := commit.UnmarshalCBOR(bytes.NewReader(raw[len(header.Skip()):])); err != nil {
		return commit, errors.Join(errUndecodable, err)
	}
	_, err = repo.VerifyCommitMessage(context.Background(), &commit)
	return commit, err
}

// history returns the commits of an account that writes at random to a small set of keys.
func history(t testing.TB, seed uint64, commits int) (*simnet.Account, []simnet.Event) {
	net := simnet.New(seed)
	t.Cleanup(net.Close)
	a, rng := net.NewAccount(net.NewPDS(), simnet.Style{}), rand.New(rand.NewPCG(seed, 1))
	events := []simnet.Event{a.Commit()}
	keys := []int{3, 20, 400}[seed%3]
	for i := range commits {
		var writes []simnet.Write
		existing := a.Records()
		for _, k := range rng.Perm(keys)[:1+rng.IntN(min(keys, 12))] {
			path := fmt.Sprintf("com.example.thing/%d-%d", seed, k)
			if existing[path] != "" && rng.IntN(2) == 0 {
				writes = append(writes, simnet.Delete(path))
			} else {
				writes = append(writes, simnet.Put(path, fmt.Sprint(i, k)))
			}
		}
		events = append(events, a.Commit(writes...))
	}
	return a, events
}

func TestHonestCommitsAreProved(t *testing.T) {
	for seed := range uint64(18) {
		_, events := history(t, seed, 100)
		for i, e := range events[1:] {
			_, result, err := ours(e.Encode(1))
			require.NoError(t, err, "seed %d, commit %d", seed, i)
			if _, theirs := indigos(e.Encode(1)); theirs == nil {
				require.Equal(t, Proved, result.Proof, "seed %d, commit %d", seed, i)
			}
		}
	}
}

func TestRecordedCommitsAreProved(t *testing.T) {
	commits := 0
	for _, raw := range slices.Concat(fixture.Frames(t, "pds1"), fixture.Frames(t, "pds2")) {
		if f, result, err := ours(raw); f.Kind == firehose.Commit {
			require.NoError(t, err, "seq %d", f.Seq)
			require.Equal(t, f.PrevData.Defined(), result.Proof == Proved, "seq %d", f.Seq)
			commits++
		}
	}
	require.Equal(t, 40, commits)
}

// TestVerdictsMatchIndigo damages honest commits. What indigo accepts with a
// full proof we must call proved, and what we call proved must be unharmed.
func TestVerdictsMatchIndigo(t *testing.T) {
	type commit = atproto.SyncSubscribeRepos_Commit
	verdicts := map[string]int{}
	for seed := range uint64(9) {
		_, events := history(t, seed, 60)
		rng := rand.New(rand.NewPCG(seed, 2))
		for _, e := range events[2:] {
			op := rng.IntN(len(e.Commit.Ops))
			other := &events[0].Commit.Commit
			for name, damaged := range map[string]simnet.Event{
				"hidden op":     e.Edit(func(c *commit) { c.Ops = slices.Delete(c.Ops, op, op+1) }),
				"overruled op":  e.Edit(func(c *commit) { c.Ops = append(c.Ops, new(*c.Ops[op])); c.Ops[len(c.Ops)-1].Cid = other }),
				"other path":    e.Edit(func(c *commit) { c.Ops[op].Path += "x" }),
				"other cid":     e.Edit(func(c *commit) { c.Ops[op].Cid = other }),
				"other prev":    e.Edit(func(c *commit) { c.Ops[op].Prev = other }),
				"other root":    e.Edit(func(c *commit) { c.PrevData = other }),
				"other rev":     e.Edit(func(c *commit) { c.Rev = events[0].Commit.Rev }),
				"other repo":    e.Edit(func(c *commit) { c.Repo = "did:web:example.com" }),
				"altered block": e.EditBlocks(func(b []car.Block) []car.Block { b[op%len(b)].Data[0] ^= 1; return b }),
				"missing block": e.EditBlocks(func(b []car.Block) []car.Block { i := rng.IntN(len(b)); return slices.Delete(b, i, i+1) }),
			} {
				raw := damaged.Encode(1)
				_, result, err := ours(raw)
				_, theirs := indigos(raw)
				proved := err == nil && result.Proof == Proved
				if name == "missing block" { // it may not have been needed
					require.True(t, proved || theirs != nil, "seed %d: indigo proves what we cannot: %v", seed, err)
					require.NotEqual(t, reject.WrongPrevData, reject.ReasonOf(err), "a missing block is not a wrong root")
				} else {
					require.False(t, proved, "seed %d: %s", seed, name)
					require.Error(t, theirs, "seed %d: %s", seed, name)
				}
				verdicts[reject.ReasonOf(err).String()]++
			}
		}
	}
	for _, reason := range []string{"wrong_prev_data", "op_not_in_tree", "bad_block", "missing_record", "commit_mismatch", "malformed"} {
		require.Positive(t, verdicts[reason], reason)
	}
}

// TestSignatureLibrariesAgree compares the build's k256 code with indigo's, which
// differ under the libsecp256k1 tag.
func TestSignatureLibrariesAgree(t *testing.T) {
	net := simnet.New(1)
	defer net.Close()
	rng := rand.New(rand.NewPCG(1, 3))
	order, _ := new(big.Int).SetString("fffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141", 16)
	for i := range 200 {
		private, message := net.NewKey(simnet.Style{}), fmt.Append(nil, "message ", i)
		pub, err := private.PublicKey()
		require.NoError(t, err)
		key, err := NewKey(pub)
		require.NoError(t, err)
		sig, err := private.HashAndSign(message)
		require.NoError(t, err)
		require.True(t, key.Signed(message, sig))

		half := func(n *big.Int) []byte { return n.FillBytes(make([]byte, 32)) }
		flipped := bytes.Clone(sig)
		flipped[rng.IntN(64)] ^= 1 << rng.IntN(8)
		highS := new(big.Int).Sub(order, new(big.Int).SetBytes(sig[32:]))
		for _, bad := range [][]byte{
			flipped, slices.Concat(sig[:32], half(highS)), slices.Concat(sig[:32], half(order)), slices.Concat(half(order), sig[32:]),
			slices.Concat(sig[:32], make([]byte, 32)), slices.Concat(make([]byte, 32), sig[32:]), sig[:63], append(bytes.Clone(sig), 0), nil,
		} {
			require.False(t, signedInGo(key, message, bad))
			require.False(t, key.Signed(message, bad))
		}
		offCurve, hybrid := slices.Clone(key), slices.Clone(key)
		offCurve[2+rng.IntN(64)] ^= 1
		hybrid[1] = 6 + hybrid[65]&1
		for _, bad := range []Key{offCurve, hybrid, key[:40], nil} {
			require.False(t, signedInGo(bad, message, sig))
			require.False(t, bad.Signed(message, sig))
		}
	}
}

func BenchmarkEvent(b *testing.B) {
	net := simnet.New(1)
	defer net.Close()
	load := net.NewLoad(1)
	raw := load.Commit(0).Encode(1)
	pub, _ := load.Key(0).PublicKey()
	key, _ := NewKey(pub)
	_, result, _ := ours(raw)
	for name, check := range map[string]func() error{
		"structure":        func() error { _, _, err := ours(raw); return err },
		"indigo_structure": func() error { _, err := indigos(raw); return err },
		"signature":        func() error { return result.Commit.CheckSignature(key) },
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if err := check(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
