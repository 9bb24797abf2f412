package verify

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

func TestOverlap(t *testing.T) {
	open := func(key string) []byte {
		if key == "" {
			return nil
		}
		return []byte(key)
	}
	for _, c := range []struct {
		low, high string
		want      Overlap
	}{
		{"", "", Across},
		{"", "a.b.c.d/1", Outside},
		{"", "a.b.c/", Outside},
		{"", "a.b.c/1", Across},
		{"a.b.b/1", "a.b.d/1", Across},
		{"a.b.c/1", "a.b.c/2", Inside},
		{"a.b.c/1", "a.b.cc/1", Across},
		{"a.b.c/1", "", Across},
		{"a.b.c/1", "x.y.z/1", Across},
		{"a.b.c0/1", "x.y-z.a/1", Outside},
		{"x.y.a/1", "x.y.z/1", Inside},
		{"x.yz.a/1", "", Outside},
	} {
		require.Equal(t, c.want, Scope{"a.b.c/", "x.y."}.overlap(open(c.low), open(c.high)), c)
		require.Equal(t, Inside, Scope{}.overlap(open(c.low), open(c.high)))
	}
}

// neighbours are collections whose names begin alike, and so lie side by side.
var neighbours = []string{"a.b.c", "a.b.c.d", "a.b.cc", "a.b.c0", "a.b-c.d", "a.b.d", "a.bb.c", "m.n.o", "z.z.z"}

// randomRepo returns an account whose tree indigo has built, a scope, and the records in it.
func randomRepo(net *simnet.Network, host *simnet.Host, rng *rand.Rand) (*simnet.Account, Scope, simnet.Records) {
	var writes []simnet.Write
	for _, collection := range neighbours {
		for i := range []int{0, 0, 1, 3, 20, 150}[rng.IntN(6)] {
			path := fmt.Sprintf("%s/%c%d-%d", collection, "-3Za~"[rng.IntN(5)], rng.Uint32(), i)
			writes = append(writes, simnet.Put(path, fmt.Sprint(rng.IntN(100)))) // some share a block
		}
	}
	a := net.NewAccount(host, simnet.Style{})
	a.Commit(writes...)
	var scope Scope
	for range rng.IntN(4) {
		choices := []string{neighbours[rng.IntN(len(neighbours))] + "/", []string{"a.", "a.b.", "a.b.c.", "0.", "n.", "zz."}[rng.IntN(6)]}
		scope = append(scope, choices[rng.IntN(3)/2])
	}
	want := a.Records()
	maps.DeleteFunc(want, func(path, _ string) bool {
		return len(scope) > 0 && !slices.ContainsFunc(scope, func(prefix string) bool { return strings.HasPrefix(path, prefix) })
	})
	return a, scope, want
}

// growing is a file to which CARs are appended.
type growing struct{ data []byte }

func (g *growing) ReadAt(p []byte, offset int64) (int, error) {
	return bytes.NewReader(g.data).ReadAt(p, offset)
}

func (g *growing) add(t *testing.T, p *Part, blocks ...car.Block) error {
	start := len(g.data)
	g.data = append(g.data, car.Encode(car.Sum(nil), blocks...)...)
	_, err := p.Add(t.Context(), int64(start), int64(len(g.data)), len(blocks))
	return err
}

// A part that is given what it asks for has exactly the whole tree's records in
// its scope, and with any of those blocks left out or altered, it has none.
func TestRangeProofsMatchWholeTrees(t *testing.T) {
	net := simnet.New(1)
	defer net.Close()
	host := net.NewPDS()
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 2))
		a, scope, want := randomRepo(net, host, rng)
		var whole car.File
		require.NoError(t, whole.Parse(a.CAR()))
		head, _ := whole.Get(whole.Root)
		commit, err := ParseCommit(car.Block{CID: whole.Root, Data: head}, a.DID, farFuture)
		require.NoError(t, err)

		file := new(growing)
		part := NewPart(file, scope)
		var asked []car.Block
		for {
			survey, err := part.Survey(t.Context(), commit, len(whole.Blocks))
			require.NoError(t, err)
			if len(survey.Missing) == 0 {
				break
			}
			_, err = part.Survey(t.Context(), commit, len(survey.Missing)-1)
			require.Equal(t, reject.Oversized, reject.ReasonOf(err))
			before := len(asked)
			for _, c := range survey.Missing {
				data, _ := whole.Get(c)
				asked = append(asked, car.Block{CID: c, Data: data})
			}
			require.NoError(t, file.add(t, part, asked[before:]...))
		}
		repo, err := part.Repo(t.Context(), commit, int64(len(file.data)))
		require.NoError(t, err)
		got, last := simnet.Records{}, ""
		require.NoError(t, repo.Walk(t.Context(), func(path []byte, record car.CID) error {
			require.Less(t, last, string(path))
			last, got[string(path)] = string(path), record.String()
			return nil
		}))
		require.Equal(t, want, got, "seed %d, scope %q", seed, scope)

		// Beyond the records and their nodes, it needs only the two edges of each prefix.
		var root node
		_, err = root.decode(asked[0].Data, &subtree{}, anyLayer, nil)
		require.NoError(t, err)
		require.LessOrEqual(t, len(asked), 2*len(want)+(2*len(scope)+1)*(root.layer+1), "seed %d", seed)

		for range 5 {
			i, file := rng.IntN(len(asked)), new(growing)
			part := NewPart(file, scope)
			require.NoError(t, file.add(t, part, slices.Delete(slices.Clone(asked), i, i+1)...))
			swapped := car.Block{CID: asked[i].CID, Data: head}
			require.Equal(t, reject.BadBlock, reject.ReasonOf(file.add(t, part, swapped)))
			_, err := part.Repo(t.Context(), commit, int64(len(file.data)))
			require.ErrorIs(t, err, car.ErrTruncated, "seed %d", seed)
		}
	}
}
