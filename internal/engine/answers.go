package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster/query"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

func (e *Engine) answerPeer(ctx context.Context, q query.Question) (query.Answer, error) {
	if e.Options().Sources.IsMirror {
		return query.Answer{}, errors.New("an edge keeps no accounts")
	}
	return e.answer(ctx, q, true)
}

// answer says what this node knows. In a cluster it speaks for its own shard only,
// since what it has of others is left from an earlier division.
func (e *Engine) answer(ctx context.Context, q query.Question, clustered bool) (a query.Answer, err error) {
	var own shard.Shard
	if clustered {
		own = e.Options().Shard
	}
	switch a.Shard = own.String(); q.Kind {
	case query.OfAccount, query.OfLocation:
		a.Account, err = e.publicAccount(ctx, q)
	case query.OfDetails:
		var r api.Repo
		if r, err = e.Repo(q.DID); err == nil {
			a.Details = &r
		} else if _, unknown := errors.AsType[*api.Error](err); unknown {
			err = nil
		}
	case query.OfRepos:
		a.Repos, a.Until, err = repoPage(e.Journal.Accounts, own, syntax.DID(q.After), q.Limit)
	case query.OfHosts:
		a.Hosts, a.Until = hostPage(e.hosts.all(e.Ingest), q.After, q.Limit)
	case query.OfHost:
		hosts := e.hosts.all(e.Ingest)
		if i, found := findHost(hosts, q.Host); found {
			a.Hosts = hosts[i : i+1]
		} else if e.Ingest.Banned(q.Host) {
			a.Hosts = []api.Host{{Hostname: q.Host, Status: api.HostBanned, Reason: "banned on this relay"}}
		}
	default:
		err = fmt.Errorf("this release has no answer to %.40q", q.Kind)
	}
	return a, err
}

// publicAccount asks the network only to locate an active account that has no stored identity.
func (e *Engine) publicAccount(ctx context.Context, q query.Question) (*query.Account, error) {
	a, err := e.Journal.Accounts.Get(q.DID)
	if err != nil || !a.Known {
		return nil, err
	}
	s := a.Standing()
	public := &query.Account{Inactive: s.Inactive, Status: s.Status, Rev: string(a.Rev), Head: a.Head.String()}
	if q.Kind != query.OfLocation || s.Inactive {
		return public, nil
	}
	id, stored := e.Resolver.Get(q.DID)
	if !stored {
		id, err = e.Resolver.Refresh(ctx, q.DID)
	}
	if public.Unresolved = err != nil && !errors.Is(err, resolver.ErrNotFound); err == nil && id.PDS.Host != "" {
		public.RepoURL = outbound.RepoURL(id.PDS, q.DID)
	}
	return public, nil
}

func repoPage(accounts *account.Table, own shard.Shard, after syntax.DID, limit int) (repos []api.ListedRepo, until string, _ error) {
	// An account with no commit yet is left out, so a page may need a second look.
	for range 10 {
		dids, err := accounts.DIDs(after, limit+1)
		if err != nil {
			return nil, "", err
		}
		for _, did := range dids {
			a, err := accounts.Get(did)
			if err != nil {
				return nil, "", err
			}
			if a.Rev != "" && own.Has(did) {
				if len(repos) == limit {
					return repos, string(after), nil
				}
				s := a.Standing()
				repos = append(repos, api.ListedRepo{DID: string(did), Head: a.Head.String(), Rev: string(a.Rev), Active: new(!s.Inactive), Status: s.Status})
			}
			after = did
		}
		if len(dids) <= limit {
			return repos, "", nil
		}
	}
	return repos, string(after), nil
}

func hostPage(all []api.Host, after string, limit int) (hosts []api.Host, until string) {
	from, _ := findHost(all, after+"\x00")
	for _, host := range all[from:] {
		if len(hosts) == limit {
			return hosts, hosts[limit-1].Hostname
		}
		host.Reason = ""
		hosts = append(hosts, host)
	}
	return hosts, ""
}
