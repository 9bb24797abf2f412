package testclient

import (
	"bytes"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/atdata"
	"github.com/bluesky-social/indigo/atproto/repo"
	"github.com/ipfs/go-cid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// Links returns the path and query of a method about backlinks.
func Links(method, subject, source string) string {
	return "/xrpc/blue.microcosm.links." + method + "?" + url.Values{"subject": {subject}, "source": {source}}.Encode()
}

// LinkView is what all the methods about backlinks say of a subject. Its lists are sorted.
type LinkView struct {
	// Records has a URI and a CID in each item.
	Records, DIDs   []string
	Count, Accounts int64
	Incomplete      bool
}

// Backlinks reads every page.
func (c *Client) Backlinks(subject, source string) (v LinkView) {
	c.T.Helper()
	count := Get[api.BacklinksCount](c, Links("getBacklinksCount", subject, source))
	v.Count, v.Incomplete = count.Total, count.Incomplete
	for cursor := new(""); cursor != nil; {
		page := Get[api.Backlinks](c, Links("getBacklinks", subject, source)+"&limit=500&cursor="+*cursor)
		for _, ref := range page.Backlinks {
			v.Records = append(v.Records, ref.URI+" "+ref.CID)
		}
		cursor = page.Cursor
	}
	for cursor := new(""); cursor != nil; {
		page := Get[api.BacklinkDIDs](c, Links("getBacklinkDids", subject, source)+"&cursor="+*cursor)
		v.DIDs, v.Accounts, cursor = append(v.DIDs, page.DIDs...), page.Total, page.Cursor
	}
	slices.Sort(v.Records)
	slices.Sort(v.DIDs)
	return v
}

// Referrers works out, with indigo and from the active accounts' exports, what
// Backlinks should say of the path subject.uri in a collection.
func Referrers(t testing.TB, subject, collection string, accounts ...*simnet.Account) (v LinkView) {
	t.Helper()
	for _, a := range accounts {
		if a.Status() != "" {
			continue
		}
		_, export, err := repo.LoadRepoFromCAR(t.Context(), bytes.NewReader(a.CAR()))
		require.NoError(t, err)
		require.NoError(t, export.MST.Walk(func(path []byte, id cid.Cid) error {
			block, err := export.RecordStore.Get(t.Context(), id)
			require.NoError(t, err)
			record, err := atdata.UnmarshalCBOR(block.RawData())
			if ref, _ := record["subject"].(map[string]any); ref["uri"] == subject && strings.HasPrefix(string(path), collection+"/") {
				v.Records, v.DIDs = append(v.Records, fmt.Sprintf("at://%s/%s %s", a.DID, path, id)), append(v.DIDs, string(a.DID))
			}
			return err
		}))
	}
	slices.Sort(v.Records)
	v.DIDs = slices.Compact(slices.Sorted(slices.Values(v.DIDs)))
	v.Count, v.Accounts = int64(len(v.Records)), int64(len(v.DIDs))
	return v
}

// AwaitLinked waits until lists and counts are those of Referrers.
func (c *Client) AwaitLinked(subject, collection string, accounts ...*simnet.Account) {
	c.T.Helper()
	want := Referrers(c.T, subject, collection, accounts...)
	for deadline := time.Now().Add(Patience); ; time.Sleep(50 * time.Millisecond) {
		got := c.Backlinks(subject, collection+":subject.uri")
		if assert.ObjectsAreEqual(want, got) {
			return
		}
		if time.Now().After(deadline) {
			require.Equal(c.T, want, got, "the links to %s", subject)
		}
	}
}
