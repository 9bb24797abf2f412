// Package query lets any node of a cluster answer for all of them. It keeps the
// list of live nodes, asks those that have the accounts, and merges their answers.
package query

import (
	"cmp"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
)

// Kind is what a question is about.
type Kind string

// The kinds. Those about one account need its shard, and the others every shard.
const (
	OfAccount Kind = "account"
	// OfLocation is OfAccount with the repository's URL, which may take a look-up.
	OfLocation Kind = "location"
	// OfDetails is the admin's view of an account.
	OfDetails Kind = "details"
	OfRepos   Kind = "repos"
	OfHost    Kind = "host"
	OfHosts   Kind = "hosts"
)

// MaxPage is the most items that a listing may ask for.
const MaxPage = 1000

// Question is what one node asks another.
type Question struct {
	Kind Kind       `json:"kind"`
	DID  syntax.DID `json:"did,omitempty"`
	Host string     `json:"host,omitempty"`
	// A listing has up to Limit items whose keys sort after After.
	After string `json:"after,omitempty"`
	Limit int    `json:"limit,omitempty"`
}

// Answer is what one node knows. What it has never heard of is left empty.
type Answer struct {
	// Shard is the accounts that the answer speaks for.
	Shard   string           `json:"shard"`
	Account *Account         `json:"account,omitempty"`
	Details *api.Repo        `json:"details,omitempty"`
	Repos   []api.ListedRepo `json:"repos,omitempty"`
	Hosts   []api.Host       `json:"hosts,omitempty"`
	// Until is the last key that a listing looked at, if others follow it.
	Until string `json:"until,omitempty"`
	// Failure is set, and nothing else, if the node could not answer.
	Failure string `json:"failure,omitempty"`
}

// Account is what the public may learn of one.
type Account struct {
	Inactive bool   `json:"inactive,omitempty"`
	Status   string `json:"status,omitempty"`
	Rev      string `json:"rev,omitempty"`
	Head     string `json:"head,omitempty"`
	// RepoURL is empty if the account has no PDS, or is Unresolved.
	RepoURL    string `json:"repo_url,omitempty"`
	Unresolved bool   `json:"unresolved,omitempty"`
}

// Newest returns the view with the highest rev, and of equals the first. So a
// twin that is catching up, or that has joined later, hides nothing.
func Newest[View any](answers []Answer, view func(*Answer) *View, rev func(*View) string) (newest *View) {
	for i := range answers {
		if v := view(&answers[i]); v != nil && (newest == nil || rev(v) > rev(newest)) {
			newest = v
		}
	}
	return newest
}

// page cuts a merged listing, which is sorted, and returns the key to go on after.
//
// Past the lowest Until some node has not looked, so items there must wait for the
// next page. Up to it, every node has told all it has. The key is therefore a place
// in one order that all nodes share, and is good on any node, whoever answers next.
func page[Item any](items []Item, key func(Item) string, answers []Answer, limit int) (_ []Item, until string) {
	for _, a := range answers {
		if a.Until != "" && (until == "" || a.Until < until) {
			until = a.Until
		}
	}
	if until != "" {
		items = slices.DeleteFunc(items, func(item Item) bool { return key(item) > until })
	}
	if len(items) > limit {
		return items[:limit], key(items[limit-1])
	}
	return items, until
}

// MergeRepos makes one page of the nodes' pages, with each account at its newest.
func MergeRepos(answers []Answer, limit int) (repos []api.ListedRepo, until string) {
	repos = []api.ListedRepo{}
	for _, a := range answers {
		repos = append(repos, a.Repos...)
	}
	slices.SortStableFunc(repos, func(a, b api.ListedRepo) int { return cmp.Or(cmp.Compare(a.DID, b.DID), cmp.Compare(b.Rev, a.Rev)) })
	repos = slices.CompactFunc(repos, func(a, b api.ListedRepo) bool { return a.DID == b.DID })
	return page(repos, func(r api.ListedRepo) string { return r.DID }, answers, limit)
}

// hostStatuses is in rising order of precedence: a host is offline only if no
// node reaches it, and one node's limit or ban is not hidden by the others.
var hostStatuses = []api.HostStatus{api.HostOffline, api.HostIdle, api.HostActive, api.HostThrottled, api.HostBanned}

// MergeHosts makes one page of the nodes' pages. A host's accounts are summed over
// the shards, of which each counts as much as the twin that has seen the most.
func MergeHosts(answers []Answer, limit int) (hosts []api.Host, until string) {
	type share struct {
		host  string
		shard shard.Shard
	}
	byName, counts, shards := map[string]api.Host{}, map[share]int64{}, shardsOf(answers)
	for i, a := range answers {
		for _, h := range a.Hosts {
			own := share{h.Hostname, shards[i]}
			counts[own] = max(counts[own], h.AccountCount)
			merged, seen := byName[h.Hostname]
			if !seen || slices.Index(hostStatuses, h.Status) > slices.Index(hostStatuses, merged.Status) {
				merged.Hostname, merged.Status, merged.Reason = h.Hostname, h.Status, h.Reason
			}
			if merged.Seq == nil || h.Seq != nil && *h.Seq > *merged.Seq {
				merged.Seq = h.Seq
			}
			byName[h.Hostname] = merged
		}
	}
	hosts, shards = []api.Host{}, shard.Disjoint(shards)
	for name, h := range byName {
		for _, s := range shards {
			h.AccountCount += counts[share{name, s}]
		}
		hosts = append(hosts, h)
	}
	slices.SortFunc(hosts, func(a, b api.Host) int { return cmp.Compare(a.Hostname, b.Hostname) })
	return page(hosts, func(h api.Host) string { return h.Hostname }, answers, limit)
}

func shardsOf(answers []Answer) []shard.Shard {
	shards := make([]shard.Shard, len(answers))
	for i, a := range answers {
		shards[i], _ = shard.Parse(a.Shard) // checked on arrival
	}
	return shards
}
