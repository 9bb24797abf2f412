package e2e_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// realAccount is an account on a reference PDS.
type realAccount struct {
	*testclient.Client
	did syntax.DID
}

func signUp(t *testing.T, base, handle string) realAccount {
	pds := (&testclient.Client{T: t, Base: base}).With("Content-Type", "application/json")
	form := fmt.Sprintf(`{"handle": %q, "email": "sparse@realnet.test", "password": "a-test-password"}`, handle)
	session := testclient.Decode[struct {
		DID       syntax.DID
		AccessJWT string
	}](t, pds.Do("POST", "/xrpc/com.atproto.server.createAccount", form).Is(200).Body)
	return realAccount{pds.With("Authorization", "Bearer "+session.AccessJWT), session.DID}
}

// apply creates, updates or deletes the first n records of a collection.
func (a realAccount) apply(action, collection string, n int) {
	var writes []json.RawMessage
	for i := range n {
		writes = append(writes, fmt.Appendf(nil, `{"$type": "com.atproto.repo.applyWrites#%s", "collection": %q, "rkey": "%04d", "value": {"by": %[1]q, "n": %[3]d}}`,
			action, collection, i))
	}
	for batch := range slices.Chunk(writes, 200) {
		list, err := json.Marshal(batch)
		require.NoError(a.T, err)
		a.Do("POST", "/xrpc/com.atproto.repo.applyWrites", fmt.Sprintf(`{"repo": %q, "writes": %s}`, a.did, list)).Is(200)
	}
}

func TestSparseAndFullBackfillAgreeOnTheRealPDS(t *testing.T) {
	servers := node(t, "realnet.mjs", "--port", fmt.Sprint(process.FreePort()))
	live := testclient.Decode[struct{ PLC, PDS1 string }](t, servers.await("plc")[0])
	a := signUp(t, live.PDS1, "sparse.one.test")
	a.apply("create", "com.example.bulk", 600)
	a.apply("create", "com.example.few.note", 130) // more than one request's worth
	a.apply("create", "com.example.few.tag", 3)
	a.apply("create", "com.example.fewer", 600)
	a.apply("create", "org.example.last", 1)

	indexes := map[string]*server{}
	for _, way := range []string{"sparse", "full", "auto"} {
		indexes[way] = run(t, []string{
			"plc " + live.PLC, "allow_private_hosts",
			"index {", "collections com.example.few.* com.example.none org.example.last", "backfill " + way, "}",
		})
	}
	backfills := int64(0)
	compare := func(method, route string, records int) {
		truth := a.ListRecords(a.did)
		maps.DeleteFunc(truth, func(path string, _ index.Record) bool {
			return !strings.HasPrefix(path, "com.example.few.") && !strings.HasPrefix(path, "org.")
		})
		require.Len(t, truth, records)
		backfills++
		for way, s := range indexes {
			s.Admin(method, route, "%s", a.did)
			testclient.Eventually(t, way+" has fetched it", func() bool { return s.Stats().Index.Backfilled == backfills })
			requireRecords(t, truth, s.ListRecords(a.did))
			require.Zero(t, s.Stats().Index.SparseFallbacks, way)
		}
		require.Equal(t, backfills, indexes["sparse"].Stats().Index.SparseBackfills)
		require.Zero(t, indexes["full"].Stats().Index.SparseBackfills)
	}
	compare("PUT", "/repos", 134)

	a.apply("update", "com.example.few.note", 40)
	a.apply("delete", "com.example.few.note", 20)
	a.apply("delete", "com.example.few.tag", 3)
	compare("POST", "/repos/resync", 111)
}
