package engine

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster/query"
)

// startLink runs a link, and its part in the cluster's queries if it has one. The caller holds mu.
func (e *Engine) startLink(link cluster.Link, node *cluster.Node) {
	if joiner, ok := link.(cluster.Joiner); ok && e.Clustered() {
		name := nodeName(e.dir)
		node.Peers = query.NewPeers(query.Local{Answer: e.answerPeer, Describe: func() api.ClusterNode {
			options := e.Options()
			self := api.ClusterNode{Name: name, Role: string(options.role())}
			if node.Report(func(s *api.ClusterStats) { self.Lag = s.Lag }); !options.Sources.IsMirror {
				self.Shard = options.Shard.String()
			}
			return self
		}})
		e.link.Keep(func(ctx context.Context) { joiner.Join(ctx, node) })
	}
	e.node.Store(node)
	e.link.Keep(func(ctx context.Context) { link.Run(ctx, node) })
}

// nodeName outlasts a restart, and tells two nodes on one machine apart.
func nodeName(dir string) string {
	host, _ := os.Hostname() // the digest alone will do
	if absolute, err := filepath.Abs(dir); err == nil {
		dir = absolute
	}
	digest := sha256.Sum256([]byte(dir))
	return fmt.Sprintf("%s-%x", host, digest[:3])
}

// Clustered reports whether the queries in this file speak for a whole cluster.
func (e *Engine) Clustered() bool { return e.Options().Shared() }

func (e *Engine) ask(ctx context.Context, q query.Question) ([]query.Answer, error) {
	if !e.Clustered() {
		a, err := e.answer(ctx, q, false)
		return []query.Answer{a}, err
	}
	if node := e.node.Load(); node != nil && node.Peers != nil {
		return node.Peers.Ask(ctx, q)
	}
	return nil, api.Errorf(http.StatusServiceUnavailable, "ServiceUnavailable", "this node is joining its cluster")
}

// withholds is true from the moment that this node knows of a takedown, which may
// be before the account's own node does.
func (e *Engine) withholds(did syntax.DID) bool {
	return e.Clustered() && e.Journal.Accounts.IsTakenDown(did)
}

// Account returns an account, or nil if it is unknown. kind is OfAccount or OfLocation.
func (e *Engine) Account(ctx context.Context, did syntax.DID, kind query.Kind) (*query.Account, error) {
	if e.withholds(did) {
		return &query.Account{Inactive: true, Status: api.StatusTakenDown}, nil
	}
	answers, err := e.ask(ctx, query.Question{Kind: kind, DID: did})
	return query.Newest(answers, func(a *query.Answer) *query.Account { return a.Account }, func(a *query.Account) string { return a.Rev }), err
}

// FindRepo is Repo for the whole cluster, if there is one. The index is this node's own.
func (e *Engine) FindRepo(ctx context.Context, did syntax.DID) (api.Repo, error) {
	own, err := e.Repo(did)
	if _, unknown := errors.AsType[*api.Error](err); !e.Clustered() || err != nil && !unknown {
		return own, err
	}
	answers, askErr := e.ask(ctx, query.Question{Kind: query.OfDetails, DID: did})
	r := query.Newest(answers, func(a *query.Answer) *api.Repo { return a.Details }, func(r *api.Repo) string { return r.Rev })
	switch {
	case askErr != nil:
		return api.Repo{DID: own.DID}, askErr
	case r == nil && err != nil:
		return own, api.NotFound("no event of %s has passed, and none was refused lately", did)
	case r == nil:
		return own, nil
	}
	if r.Tracked, r.Index = own.Tracked, own.Index; e.withholds(did) {
		r.Status = api.StatusTakenDown
	}
	return *r, nil
}

// ListRepos returns the accounts with a commit that sort after after, and the key to go on after.
func (e *Engine) ListRepos(ctx context.Context, after string, limit int) (repos []api.ListedRepo, until string, err error) {
	answers, err := e.ask(ctx, query.Question{Kind: query.OfRepos, After: after, Limit: limit})
	repos, until = query.MergeRepos(answers, limit)
	for i, r := range repos {
		if e.withholds(syntax.DID(r.DID)) {
			repos[i].Active, repos[i].Status = new(false), api.StatusTakenDown
		}
	}
	return repos, until, err
}

// ListHosts is ListRepos for the PDSes that are read directly.
func (e *Engine) ListHosts(ctx context.Context, after string, limit int) (hosts []api.Host, until string, err error) {
	answers, err := e.ask(ctx, query.Question{Kind: query.OfHosts, After: after, Limit: limit})
	hosts, until = query.MergeHosts(answers, limit)
	return hosts, until, err
}

// Host returns a PDS that is read directly or banned, and otherwise nil.
func (e *Engine) Host(ctx context.Context, name string) (*api.Host, error) {
	answers, err := e.ask(ctx, query.Question{Kind: query.OfHost, Host: name})
	if hosts, _ := query.MergeHosts(answers, 1); len(hosts) > 0 {
		return &hosts[0], err
	}
	return nil, err
}
