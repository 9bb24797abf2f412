package verify

import (
	"bytes"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/bluesky-social/indigo/atproto/repo/mst"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/ipfs/go-cid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
)

func TestSignatureVectors(t *testing.T) {
	type vector struct {
		Comment, MessageBase64, PublicKeyDID, SignatureBase64 string
		ValidSignature                                        bool
	}
	vectors := fixture.JSON[[]vector](t, fixture.Interop(t, "crypto/signature-fixtures.json"))
	require.NotEmpty(t, vectors)
	for _, v := range vectors {
		pub, err := atcrypto.ParsePublicDIDKey(v.PublicKeyDID)
		require.NoError(t, err)
		key, err := NewKey(pub)
		require.NoError(t, err)
		require.Equal(t, v.ValidSignature, key.Signed(fixture.Base64(t, v.MessageBase64), fixture.Base64(t, v.SignatureBase64)), v.Comment)
	}
}

func TestDIDKeyVectors(t *testing.T) {
	for _, name := range []string{"crypto/w3c_didkey_K256.json", "crypto/w3c_didkey_P256.json"} {
		for _, v := range fixture.JSON[[]struct{ PublicDIDKey string }](t, fixture.Interop(t, name)) {
			pub, err := atcrypto.ParsePublicDIDKey(v.PublicDIDKey)
			require.NoError(t, err)
			key, err := NewKey(pub)
			require.NoError(t, err)
			require.Equal(t, v.PublicDIDKey, "did:key:"+key.Multibase())
		}
	}
}

func TestTreeVectors(t *testing.T) {
	for _, v := range fixture.JSON[[]struct {
		Key    string
		Height int
	}](t, fixture.Interop(t, "mst/key_heights.json")) {
		require.Equal(t, v.Height, layerOf([]byte(v.Key)), v.Key)
	}
	for _, v := range fixture.JSON[[]struct {
		Left, Right string
		Len         int
	}](t, fixture.Interop(t, "mst/common_prefix.json")) {
		require.Equal(t, v.Len, sharedPrefix([]byte(v.Left), []byte(v.Right)))
	}
}

func parseCID(text string) car.CID { return car.FromBytes(cid.MustParse(text).Bytes()) }

// nodesOf returns every block of an indigo tree.
func nodesOf(t *testing.T, n *mst.Node) []car.Block {
	data := n.NodeData()
	encoded, _, err := data.Bytes()
	require.NoError(t, err)
	blocks := []car.Block{{CID: car.Sum(encoded), Data: encoded}}
	for _, e := range n.Entries {
		if e.Child != nil {
			blocks = append(blocks, nodesOf(t, e.Child)...)
		}
	}
	return blocks
}

func TestCommitProofVectors(t *testing.T) {
	type vector struct {
		Comment, LeafValue, RootBeforeCommit, RootAfterCommit string
		Keys, Adds, Dels, BlocksInProof                       []string
	}
	vectors := fixture.JSON[[]vector](t, fixture.Interop(t, "firehose/commit-proof-fixtures.json"))
	require.NotEmpty(t, vectors)
	for _, v := range vectors {
		leaf, content := parseCID(v.LeafValue), map[string]cid.Cid{}
		var ops []firehose.Op
		for _, key := range slices.Concat(v.Keys, v.Adds) {
			content[key] = cid.MustParse(v.LeafValue)
		}
		for _, key := range v.Dels {
			delete(content, key)
			ops = append(ops, firehose.Op{Action: firehose.Delete, Path: key, Prev: leaf})
		}
		for _, key := range v.Adds {
			ops = append(ops, firehose.Op{Action: firehose.Create, Path: key, CID: leaf})
		}
		after, err := mst.LoadTreeFromMap(content)
		require.NoError(t, err)
		root, err := after.RootCID()
		require.NoError(t, err)
		require.Equal(t, v.RootAfterCommit, root.String())
		proof := slices.DeleteFunc(nodesOf(t, after.Root), func(b car.Block) bool { return !slices.Contains(v.BlocksInProof, b.CID.String()) })

		run := func(prevData string) (Proof, error) {
			var tr tree
			require.NoError(t, tr.blocks.Parse(car.Encode(leaf, append(proof, car.Block{CID: leaf, Data: []byte{0xa0}})...)))
			tr.reset(parseCID(v.RootAfterCommit))
			return prove(&tr, &firehose.Frame{PrevData: parseCID(prevData)}, ops)
		}
		got, err := run(v.RootBeforeCommit)
		require.NoError(t, err, v.Comment)
		require.Equal(t, Proved, got, v.Comment)
		got, err = run(v.LeafValue)
		require.True(t, reject.ReasonOf(err) == reject.WrongPrevData || got == BlocksMissing, v.Comment)
	}
}

// TestSyntaxVectors puts each vector where the relay meets it: in a frame or an op.
func TestSyntaxVectors(t *testing.T) {
	frameOK := func(edit func(*firehose.Frame, string)) func(string) bool {
		return func(value string) bool {
			f := firehose.NewSync("did:web:example.com", "3jzfcijpj2z2a", car.Block{CID: car.Sum(nil)}, time.Now())
			edit(f, value)
			return f.Validate() == nil && f.ValidateStrictly() == nil
		}
	}
	pathOK := func(prefix, suffix string) func(string) bool {
		return func(value string) bool { return firehose.CheckPath(prefix+value+suffix) == nil }
	}
	datetime := frameOK(func(f *firehose.Frame, v string) { f.Time = v })
	did := frameOK(func(f *firehose.Frame, v string) { f.DID = syntax.DID(v) })
	tid := frameOK(func(f *firehose.Frame, v string) { f.Rev = syntax.TID(v) })
	for name, accepts := range map[string]func(string) bool{
		"did_syntax_valid": did, "did_syntax_invalid": did, "tid_syntax_valid": tid, "tid_syntax_invalid": tid,
		"nsid_syntax_valid": pathOK("", "/key"), "nsid_syntax_invalid": pathOK("", "/key"),
		"recordkey_syntax_valid": pathOK("a.b.c/", ""), "recordkey_syntax_invalid": pathOK("a.b.c/", ""),
		"datetime_syntax_valid": datetime, "datetime_syntax_invalid": datetime, "datetime_parse_invalid": datetime,
	} {
		for line := range strings.Lines(string(fixture.Read(t, fixture.Interop(t, "syntax/"+name+".txt")))) {
			if line = strings.TrimSuffix(line, "\n"); line != "" && !strings.HasPrefix(line, "#") {
				assert.Equal(t, strings.HasSuffix(name, "_valid"), accepts(line), "%s: %q", name, line)
			}
		}
	}
}

func TestRecordedRepositories(t *testing.T) {
	type record struct {
		CID   string
		Value json.RawMessage
	}
	records := fixture.JSON[map[syntax.DID]map[string]record](t, fixture.Recording("records.json"))
	accounts := fixture.JSON[map[string]struct{ DID syntax.DID }](t, fixture.Recording("accounts.json"))
	for _, name := range []string{"alice", "bob", "carol", "erin", "frank"} {
		did, data := accounts[name].DID, fixture.Read(t, fixture.Recording("repos/"+name+".car"))
		repo, err := OpenRepo(context.Background(), bytes.NewReader(data), int64(len(data)), did, farFuture)
		require.NoError(t, err)
		seen := 0
		require.NoError(t, repo.Walk(context.Background(), func(path []byte, c car.CID) error {
			block, err := repo.Block(c)
			require.NoError(t, err)
			text, err := dagcbor.AppendJSON(nil, block)
			require.NoError(t, err)
			require.Equal(t, records[did][string(path)].CID, c.String())
			require.JSONEq(t, string(records[did][string(path)].Value), string(text))
			seen++
			return nil
		}))
		require.Len(t, records[did], seen, name)
	}
}
