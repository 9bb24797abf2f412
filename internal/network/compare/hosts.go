package compare

import (
	"cmp"
	"context"
	"maps"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	indigo "github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"golang.org/x/time/rate"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
)

const (
	lookupRate  = 100
	lookupTime  = 30 * time.Second
	maxDocument = 64 << 10

	// The rows for accounts whose host is not known.
	unresolved  = "(unresolved)"
	notLookedUp = "(not looked up)"
)

func worstFirst(a, b [2]Faults) int {
	return cmp.Or(cmp.Compare(b[first].Lacks, a[first].Lacks), cmp.Compare(b[first].sum(), a[first].sum()), cmp.Compare(b[second].sum(), a[second].sum()))
}

// byPDS sums the findings by host. A frame does not name its PDS, so accounts
// are looked up, the worst first, for a bounded time.
func (f *findings) byPDS(ctx context.Context, client *outbound.Client, plc endpoint.Endpoint) []PDS {
	dids := slices.SortedFunc(maps.Keys(f.byDID), func(a, b syntax.DID) int { return worstFirst(f.byDID[a], f.byDID[b]) })
	hosts := make([]string, len(dids))
	turns, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	var lookups sync.WaitGroup
	limiter := rate.NewLimiter(lookupRate, 1)
	for i := 0; i < len(dids) && limiter.Wait(turns) == nil; i++ {
		lookups.Go(func() { hosts[i] = cmp.Or(hostOf(ctx, client, plc, dids[i]), unresolved) })
	}
	lookups.Wait()

	sums, rest := map[string][2]Faults{}, f.total
	for i, host := range hosts {
		if host == "" {
			break
		}
		sum := sums[host]
		for s, n := range f.byDID[dids[i]] {
			sum[s].add(n)
			rest[s].add(Faults{-n.Lacks, -n.LacksCommits, -n.Repeats, -n.Reorders})
		}
		sums[host] = sum
	}
	if rest != ([2]Faults{}) {
		sums[notLookedUp] = rest
	}
	rows := []PDS{}
	for _, host := range slices.SortedFunc(maps.Keys(sums), func(a, b string) int { return cmp.Or(worstFirst(sums[a], sums[b]), cmp.Compare(a, b)) }) {
		rows = append(rows, PDS{host, sums[host][first], sums[host][second]})
	}
	return rows
}

// hostOf returns an account's PDS, or "".
func hostOf(ctx context.Context, client *outbound.Client, plc endpoint.Endpoint, did syntax.DID) string {
	if _, err := syntax.ParseDID(string(did)); err != nil {
		return ""
	}
	target := plc.HTTP() + "/" + url.PathEscape(string(did))
	if did.Method() != "plc" {
		site, err := endpoint.Parse(strings.Replace(did.Identifier(), "%3A", ":", 1))
		if err != nil || did.Method() != "web" {
			return ""
		}
		target = site.HTTP() + "/.well-known/did.json"
	}
	type document struct {
		Service []indigo.DocService `json:"service"`
	}
	doc, _, _ := outbound.GetJSON[document](ctx, client, target, maxDocument) // empty if it failed
	for _, service := range doc.Service {
		if service.ID == "#atproto_pds" || service.ID == string(did)+"#atproto_pds" {
			pds, _ := endpoint.Parse(service.ServiceEndpoint)
			return pds.Host
		}
	}
	return ""
}
