package simnet

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

// pageSize is small, so that small tests turn pages.
const pageSize = 50

func (h *Host) route(w http.ResponseWriter, r *http.Request) {
	if h.isRelay {
		w.Header().Set("Server", "simnet (atproto-relay)")
	}
	switch method := strings.TrimPrefix(r.URL.Path, "/xrpc/com.atproto."); method {
	case "sync.subscribeRepos":
		h.subscribe(w, r)
	case "server.describeServer":
		Reply(w, http.StatusOK, struct {
			DID     string   `json:"did"`
			Domains []string `json:"availableUserDomains"`
		}{"did:web:localhost", []string{".sim.test"}})
	case "sync.listHosts":
		hosts, cursor := page(h.net.listHosts(), r)
		Reply(w, http.StatusOK, api.HostPage{Hosts: hosts, Paged: cursor})
	case "sync.listRepos", "sync.listReposByCollection":
		repos, cursor := page(h.listRepos(r.URL.Query().Get("collection")), r)
		Reply(w, http.StatusOK, api.RepoPage{Repos: repos, Paged: cursor})
	case "sync.getRepo", "sync.getRepoStatus", "repo.describeRepo", "sync.getRecord", "sync.getBlocks", "sync.getLatestCommit":
		h.serveAccount(w, method, r.URL.Query())
	default:
		http.NotFound(w, r)
	}
}

// page's cursors have a plus sign, which a careless client turns into a space.
func page[T any](all []T, r *http.Request) ([]T, api.Paged) {
	start, _ := strconv.Atoi(strings.TrimPrefix(r.URL.Query().Get("cursor"), "at+"))
	all = all[min(start, len(all)):]
	if len(all) <= pageSize {
		return all, api.Paged{}
	}
	return all[:pageSize], api.Paged{Cursor: "at+" + strconv.Itoa(start+pageSize)}
}

func (n *Network) listHosts() []api.Host {
	n.mu.Lock()
	hosts := n.hosts
	n.mu.Unlock()
	listed := []api.Host{}
	for _, h := range hosts {
		if !h.isRelay {
			listed = append(listed, api.Host{Hostname: h.Name(), Seq: new(h.Seq()), Status: api.HostActive})
		}
	}
	return listed
}

func (h *Host) listRepos(collection string) []api.ListedRepo {
	h.net.mu.Lock()
	accounts := h.net.accounts
	h.net.mu.Unlock()
	listed := []api.ListedRepo{}
	for _, a := range accounts {
		a.mu.Lock()
		item := api.ListedRepo{DID: string(a.DID), Head: a.head.CID.String(), Rev: string(a.rev), Active: new(a.status == ""), Status: a.status}
		here := a.rev != "" && (h.isRelay || a.home == h)
		a.mu.Unlock()
		if here && collection == "" {
			listed = append(listed, item)
		} else if here && slices.Contains(a.collections(), collection) {
			listed = append(listed, api.ListedRepo{DID: item.DID})
		}
	}
	return listed
}

func (a *Account) collections() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	set := map[string]bool{}
	for path := range a.tree.records {
		collection, _, _ := strings.Cut(path, "/")
		set[collection] = true
	}
	return slices.Sorted(maps.Keys(set))
}

func (h *Host) serveAccount(w http.ResponseWriter, method string, query url.Values) {
	did := syntax.DID(query.Get("did") + query.Get("repo"))
	h.net.mu.Lock()
	a := h.net.byDID[did]
	h.net.mu.Unlock()
	status := api.RepoStatus{DID: string(did), Status: api.StatusDeleted}
	if a != nil {
		a.mu.Lock()
		if a.home != h {
			status.Status = api.StatusDeactivated
		} else if a.rev != "" {
			status.Active, status.Status, status.Rev = a.status == "", a.status, string(a.rev)
		}
		a.mu.Unlock()
	}
	switch {
	case method == "sync.getRepoStatus" && status.Status != api.StatusDeleted:
		Reply(w, http.StatusOK, status)
	case !status.Active:
		Reply(w, http.StatusBadRequest, api.RepoError(string(did), status.Status))
	case method == "sync.getRepo":
		sendCAR(w, a.CAR())
	case method == "sync.getRecord":
		sendCAR(w, a.Proof(query.Get("collection")+"/"+query.Get("rkey")))
	case method == "sync.getBlocks":
		a.serveBlocks(w, query)
	case method == "sync.getLatestCommit":
		a.serveLatestCommit(w)
	default:
		Reply(w, http.StatusOK, struct {
			DID         syntax.DID `json:"did"`
			Collections []string   `json:"collections"`
		}{did, a.collections()})
	}
}
