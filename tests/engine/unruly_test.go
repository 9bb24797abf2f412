package engine_test

import (
	"bytes"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/repo"
	lexutil "github.com/bluesky-social/indigo/lex/util"
	"github.com/ipfs/go-cid"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

func linkOf(t testing.TB, c car.CID) cid.Cid {
	id, err := cid.Cast(c[:])
	require.NoError(t, err)
	return id
}

// resignCAR changes a CAR's commit object, and signs it again with the account's key.
func resignCAR(t testing.TB, a *simnet.Account, data []byte, edit func(*repo.Commit)) ([]byte, car.CID, string) {
	var file car.File
	require.NoError(t, file.Parse(bytes.Clone(data)))
	old, _ := file.Get(file.Root)
	var commit repo.Commit
	require.NoError(t, commit.UnmarshalCBOR(bytes.NewReader(old)))
	edit(&commit)
	require.NoError(t, commit.Sign(a.Key()))
	var encoded bytes.Buffer
	require.NoError(t, commit.MarshalCBOR(&encoded))
	head := car.Block{CID: car.Sum(encoded.Bytes()), Data: encoded.Bytes()}
	rest := slices.DeleteFunc(file.Blocks, func(b car.Block) bool { return b.CID == file.Root })
	return car.Encode(head.CID, append([]car.Block{head}, rest...)...), head.CID, commit.Rev
}

func resign(t testing.TB, a *simnet.Account, e simnet.Event, edit func(*repo.Commit)) simnet.Event {
	if e.Sync != nil {
		s := *e.Sync
		s.Blocks, _, s.Rev = resignCAR(t, a, s.Blocks, edit)
		return simnet.Event{Sync: &s}
	}
	return e.Edit(func(c *atproto.SyncSubscribeRepos_Commit) {
		blocks, head, rev := resignCAR(t, a, c.Blocks, edit)
		c.Blocks, c.Commit, c.Rev = blocks, lexutil.LexLink(linkOf(t, head)), rev
	})
}

func withRev(rev string) func(*repo.Commit) { return func(c *repo.Commit) { c.Rev = rev } }

// withWholeTree gives a commit every block of the repository, so that no proof can lack one.
func withWholeTree(a *simnet.Account, e simnet.Event) simnet.Event {
	return e.Edit(func(c *atproto.SyncSubscribeRepos_Commit) { c.Blocks = a.CAR() })
}

// answerWith takes over the methods whose names end as the keys do.
func answerWith(h *simnet.Host, answers map[string]http.HandlerFunc) {
	h.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		for method, answer := range answers {
			if strings.HasSuffix(r.URL.Path, method) {
				answer(w, r)
				return true
			}
		}
		return false
	})
}

func serveBytes(data []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(data) }
}

type object = map[string]any

// serveDocument serves an edited copy of the account's DID document, as JSON.
func serveDocument(t testing.TB, net *simnet.Network, a *simnet.Account, edit func(doc object)) {
	pub, err := a.Key().PublicKey()
	require.NoError(t, err)
	did := string(a.DID)
	doc := object{
		"@context": []any{"https://www.w3.org/ns/did/v1"}, "id": did, "alsoKnownAs": []any{"at://" + *a.Identity().Identity.Handle},
		"verificationMethod": []any{object{"id": did + "#atproto", "type": "Multikey", "controller": did, "publicKeyMultibase": pub.Multibase()}},
		"service":            []any{object{"id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": a.Home().URL()}},
	}
	edit(doc)
	serve := func(w http.ResponseWriter, r *http.Request) bool {
		mine := r.URL.Path == "/"+did
		if mine {
			simnet.Reply(w, http.StatusOK, doc)
		}
		return mine
	}
	net.PLC.Intercept(serve)
}
