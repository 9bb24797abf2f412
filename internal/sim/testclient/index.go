package testclient

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// ListRecords returns all of an account's records by path, from us or from a
// PDS. It returns nil if the account is not served.
func (c *Client) ListRecords(did syntax.DID) map[string]index.Record {
	c.T.Helper()
	repo := "?repo=" + url.QueryEscape(string(did))
	described := c.Do("GET", "/xrpc/com.atproto.repo.describeRepo"+repo, "")
	if described.Status == http.StatusBadRequest {
		return nil
	}
	records := map[string]index.Record{}
	for _, collection := range Decode[struct{ Collections []string }](c.T, described.Is(http.StatusOK).Body).Collections {
		for cursor, first := "", true; first || cursor != ""; first = false {
			r := c.Do("GET", "/xrpc/com.atproto.repo.listRecords"+repo+"&limit=100&collection="+collection+"&cursor="+url.QueryEscape(cursor), "")
			page := Decode[index.RecordPage](c.T, r.Body)
			for _, record := range page.Records {
				records[strings.TrimPrefix(record.URI, "at://"+string(did)+"/")] = record
			}
			cursor = page.Cursor
		}
	}
	return records
}

// Records is ListRecords with only the CIDs.
func (c *Client) Records(did syntax.DID) simnet.Records {
	c.T.Helper()
	listed := c.ListRecords(did)
	if listed == nil {
		return nil
	}
	records := simnet.Records{}
	for path, record := range listed {
		records[path] = record.CID
	}
	return records
}

// AwaitIndexed waits until the index serves exactly each active account's records, and no inactive one's.
func (c *Client) AwaitIndexed(accounts ...*simnet.Account) {
	c.T.Helper()
	for _, a := range accounts {
		var got simnet.Records
		equal := func() bool {
			got = c.Records(a.DID)
			return (got != nil) == (a.Status() == "") && (got == nil || maps.Equal(got, a.Records()))
		}
		for deadline := time.Now().Add(Patience); !equal(); time.Sleep(50 * time.Millisecond) {
			require.True(c.T, time.Now().Before(deadline), "the index has %d records of %s, which has %d and status %q: %s",
				len(got), a.DID, len(a.Records()), a.Status(), c.Do("GET", "/admin/repos/"+url.PathEscape(string(a.DID)), "").Body)
		}
	}
}

// Change is an event of /stream.
type Change struct {
	ID     int64
	Type   string
	Record struct {
		Live                                    bool
		DID, Rev, Collection, RKey, Action, CID string
		Record                                  json.RawMessage
	}
	Identity struct{ DID, Handle string }
	Account  struct {
		DID, Status string
		Active      bool
	}
}

// Replica is what a consumer of /stream knows.
type Replica struct {
	LastID   int64
	Records  map[string]simnet.Records
	Inactive map[string]bool
}

// Apply applies messages of /stream.
func (r *Replica) Apply(t testing.TB, messages [][]byte) {
	t.Helper()
	if r.Records == nil {
		r.Records, r.Inactive = map[string]simnet.Records{}, map[string]bool{}
	}
	for _, message := range messages {
		c := Decode[Change](t, message)
		require.Greater(t, c.ID, r.LastID)
		r.LastID = c.ID
		switch did, path := c.Record.DID, c.Record.Collection+"/"+c.Record.RKey; {
		case c.Type == "account":
			r.Inactive[c.Account.DID] = !c.Account.Active
		case c.Type != "record":
		case c.Record.Action == "delete":
			delete(r.Records[did], path)
		case r.Records[did] == nil:
			r.Records[did] = simnet.Records{path: c.Record.CID}
		default:
			r.Records[did][path] = c.Record.CID
		}
	}
}

// CatchUp reads /stream from where the replica left off to the present head.
func (r *Replica) CatchUp(c *Client) {
	c.T.Helper()
	feed := c.With("User-Agent", "replica").Listen(fmt.Sprint("/stream?cursor=", r.LastID))
	// The last events may be withheld, so only the server knows when all is sent.
	sent := int64(-1)
	Eventually(c.T, "the stream is at its head", func() bool {
		consumers := slices.DeleteFunc(Get[[]api.Consumer](c, "/admin/consumers"), func(x api.Consumer) bool { return x.UserAgent != "replica" })
		last, previous := consumers[len(consumers)-1], sent
		sent = last.Sent
		return last.Lag == 0 && sent == previous && int64(len(feed.Messages())) >= sent
	})
	_ = feed.Conn.Close()
	r.Apply(c.T, feed.Messages())
}

// Require checks that the replica has each active account's records, and none of a deleted one's.
func (r *Replica) Require(t testing.TB, accounts ...*simnet.Account) {
	t.Helper()
	for _, a := range accounts {
		did := string(a.DID)
		switch a.Status() {
		case "":
			require.True(t, maps.Equal(a.Records(), r.Records[did]), "%s has %v, the stream gave %v", did, a.Records(), r.Records[did])
			require.False(t, r.Inactive[did], did)
		case api.StatusDeleted:
			require.Empty(t, r.Records[did], did)
		default:
			require.True(t, r.Inactive[did] || len(r.Records[did]) == 0, did)
		}
	}
}
