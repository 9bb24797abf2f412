package query_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster/query"
)

// Nodes hold overlapping sets, and may stop a page early, even with nothing in it.
func TestPagingYieldsEachAccountOnceAtItsNewest(t *testing.T) {
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 0))
		nodes, want := make([][]api.ListedRepo, 1+rng.IntN(4)), map[string]api.ListedRepo{}
		for i := range rng.IntN(40) {
			for n := range nodes {
				if r := (api.ListedRepo{DID: fmt.Sprintf("did:%02d", i), Rev: fmt.Sprint(1 + rng.IntN(3))}); rng.IntN(2) == 0 {
					if nodes[n] = append(nodes[n], r); r.Rev > want[r.DID].Rev {
						want[r.DID] = r
					}
				}
			}
		}
		var got []api.ListedRepo
		for after, more := "", true; more; more = after != "" {
			limit, answers := 1+rng.IntN(8), make([]query.Answer, len(nodes))
			for n, repos := range nodes {
				a, looks := &answers[n], 1+rng.IntN(20)
				for i, last := 0, ""; i < 40; i++ {
					did := fmt.Sprintf("did:%02d", i)
					if did <= after {
						continue
					}
					if looks--; looks < 0 || len(a.Repos) == limit {
						a.Until = last
						break
					}
					if at := slices.IndexFunc(repos, func(r api.ListedRepo) bool { return r.DID == did }); at >= 0 {
						a.Repos = append(a.Repos, repos[at])
					}
					last = did
				}
			}
			page, until := query.MergeRepos(answers, limit)
			require.LessOrEqual(t, len(page), limit)
			require.True(t, until == "" || until > after)
			got, after = append(got, page...), until
		}
		require.Len(t, got, len(want), "seed %d", seed)
		for i, did := range slices.Sorted(maps.Keys(want)) {
			require.Equal(t, want[did], got[i], "seed %d", seed)
		}
	}
}

func TestMergeHosts(t *testing.T) {
	says := func(shard string, accounts, seq int64, status api.HostStatus) query.Answer {
		return query.Answer{Shard: shard, Hosts: []api.Host{{Hostname: "h", AccountCount: accounts, Seq: &seq, Status: status, Reason: string(status)}}}
	}
	for name, c := range map[string]struct {
		answers []query.Answer
		want    query.Answer
	}{
		"shards add up, and twins do not": {
			[]query.Answer{says("0/2", 3, 9, api.HostActive), says("1/2", 4, 8, api.HostActive), says("1/2", 5, 7, api.HostOffline)}, says("", 8, 9, api.HostActive),
		},
		"a shard that is being split counts once": {
			[]query.Answer{says("0/2", 3, 1, api.HostIdle), says("0/1", 7, 1, api.HostOffline), says("1/2", 4, 1, api.HostOffline)}, says("", 7, 1, api.HostIdle),
		},
		"one node's limit shows": {
			[]query.Answer{says("0/2", 1, 1, api.HostActive), says("1/2", 1, 2, api.HostThrottled)}, says("", 2, 2, api.HostThrottled),
		},
		"one node has yet to hear of it": {[]query.Answer{{Shard: "0/2"}, says("1/2", 1, 2, api.HostIdle)}, says("", 1, 2, api.HostIdle)},
	} {
		hosts, until := query.MergeHosts(c.answers, 1)
		require.Equal(t, c.want.Hosts, hosts, name)
		require.Empty(t, until, name)
	}
}
