package home

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/handles"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
)

var (
	unreadable  = finding{Tone: bad, Title: "That is no hostname, handle or DID", Advice: "They look like pds.example.com, @alice.example.com and did:plc:…"}
	privateName = finding{Tone: neutral, Title: "That is not a public name", Advice: "This page answers only for hosts with a public name and HTTPS."}
	noHandles   = finding{Tone: neutral, Title: "This server does not look up handles", Advice: "Enter the account's DID, which its PDS gives at " +
		"/xrpc/com.atproto.identity.resolveHandle?handle=…, or the hostname of that PDS."}
	noSuchHandle = finding{Tone: bad, Title: "That handle leads to no account", Advice: "Its domain must name the DID, in a TXT record at _atproto or at " +
		"/.well-known/atproto-did, and the DID document must claim the handle. Posts get through without that: enter the DID instead."}
	handleFailed = finding{Tone: warn, Title: "That handle could not be checked just now", Advice: "Try again in a minute, or enter the account's DID."}
	noAnswer     = finding{Tone: neutral, Title: "This server cannot tell", Advice: "Another server reads and checks the events that it passes on, and gave no answer. Ask this server's operator."}
	starting     = finding{Tone: neutral, Title: "This server is starting", Advice: "Try again in a minute."}
	ownFailure   = finding{Tone: bad, Title: "This server cannot read its database", Advice: "Try again later, or tell its operator."}
	notFollowed  = finding{Tone: neutral, Title: "This server does not follow the account", Advice: reasons[reject.Untracked].advice}
)

// mayShow reports whether the page may speak of a server. One with a private
// name gets the same answer whether or not it is a source, so none can be found by
// guessing. On a test network, private hosts are the public ones.
func (v *visit) mayShow(e endpoint.Endpoint) bool {
	return v.engine.Options().AllowPrivate || outbound.LooksPublic(e)
}

// lookUp answers for what was typed. It reads one host and one account, and never lists either.
func (v *visit) lookUp(ctx context.Context, s subject) []answer {
	switch {
	case v.engine.AwaitSettings(ctx) != nil:
		return []answer{{Verdict: starting}}
	case s.did != "":
		return v.account(ctx, s.did)
	case s.host.Host == "" && s.handle != "":
		answers, _ := v.handle(ctx, s.handle)
		return answers
	case s.host.Host == "":
		return []answer{{Verdict: unreadable}}
	case !v.mayShow(s.host):
		return []answer{{Verdict: privateName}}
	}
	host, known := v.host(ctx, s.host.Host)
	if s.handle == "" {
		return []answer{host}
	}
	if !known {
		if answers, found := v.handle(ctx, s.handle); found {
			return answers
		}
	}
	if !known || v.engine.Handles() != nil {
		host.Handle = string(s.handle)
	}
	return []answer{host}
}

func (v *visit) handle(ctx context.Context, handle syntax.Handle) (answers []answer, found bool) {
	a := answer{Kind: "Handle", Subject: "@" + string(handle), Verdict: noHandles}
	if r := v.engine.Handles(); r != nil {
		did, err := r.DIDOf(ctx, v.client, handle)
		if err == nil {
			return v.account(ctx, did), true
		}
		if a.Verdict = handleFailed; errors.Is(err, handles.ErrNotFound) {
			a.Verdict = noSuchHandle
		}
	}
	return []answer{a}, false
}

// host answers for a PDS, and reports whether it is known as one.
func (v *visit) host(ctx context.Context, name string) (a answer, known bool) {
	in := v.engine.Ingest
	if h, ok := in.Standing(name, v.mayShow); ok {
		return describeHost(&h, !v.engine.Ingestion().Firehose, time.Now()), true
	}
	if in.Banned(name) {
		return answer{Kind: "PDS", Subject: name, Verdict: statuses[api.HostBanned], blocks: true}, true
	}
	if !v.engine.Options().Sources.IsMirror {
		return describeUnread(name, in.Intake().Open, v.overview().viaRelays), false
	}
	h, refusal := query[api.Host](ctx, v, "getHostStatus", url.Values{"hostname": {name}})
	switch {
	case refusal == nil:
		return describeReportedHost(name, h), true
	case refusal.Name == "HostNotFound":
		a = describeUnread(name, true, false)
		a.Verdict.Title = "The relay that feeds this server does not read it directly"
		return a, false
	}
	return answer{Kind: "PDS", Subject: name, Verdict: noAnswer}, false
}

func (v *visit) account(ctx context.Context, did syntax.DID) []answer {
	only := func(f finding) []answer { return []answer{{Kind: "Account", Subject: string(did), Verdict: f}} }
	options := v.engine.Options()
	a := account{Repo: api.Repo{DID: string(did), Status: api.StatusUnknown}, takenDownHere: v.engine.Journal.Accounts.IsTakenDown(did)}
	if a.takenDownHere {
		return describeAccount(&a, time.Now())
	}
	if options.Sources.IsMirror || !options.Shard.Has(did) {
		return []answer{v.reportedAccount(ctx, did)}
	}
	repo, err := v.engine.Repo(did)
	refusal, _ := errors.AsType[*api.Error](err)
	switch {
	case err == nil:
		a.Repo = repo
	case refusal == nil:
		return only(ownFailure)
	case options.Index != nil && options.Index.OnlyTracked:
		return only(notFollowed)
	default:
		// Usually its PDS is not read, which only its document can show.
		a.Handle, a.PDS = repo.Handle, repo.PDS
		if r := v.engine.Handles(); r != nil && a.PDS == "" {
			id, err := r.Identify(ctx, v.client, did)
			if errors.Is(err, handles.ErrNotFound) {
				return only(reasons[reject.DIDNotFound].about(""))
			}
			a.Handle, a.PDS = id.Handle, id.PDS.HTTP()
		}
	}
	if pds, err := endpoint.Parse(a.PDS); err == nil && v.mayShow(pds) {
		// That a PDS is not read directly is no news of an account that comes by a relay.
		if host, known := v.host(ctx, pds.Host); known || host.blocks || a.Status == api.StatusUnknown {
			a.host = &host
		}
	}
	return describeAccount(&a, time.Now())
}

// reportedAccount answers for an account whose state another server keeps.
func (v *visit) reportedAccount(ctx context.Context, did syntax.DID) answer {
	status, refusal := query[api.RepoStatus](ctx, v, "getRepoStatus", url.Values{"did": {string(did)}})
	if refusal == nil {
		return describeReportedAccount(did, status, time.Now())
	}
	var verdict finding
	switch {
	case refusal.Name != "RepoNotFound" || refusal.Status >= http.StatusInternalServerError:
	case v.engine.Options().Sources.IsMirror || v.engine.Clustered():
		verdict = finding{Tone: warn, Title: "The server that would read it for this one has nothing of it", Advice: "Look up the hostname of its PDS."}
	default:
		verdict = finding{Tone: neutral, Title: "Another node handles the account", Advice: "This one takes only a share of the accounts, and has nothing of it. Look up the hostname of its PDS."}
	}
	return answer{Kind: "Account", Subject: string(did), Verdict: cmp.Or(verdict, noAnswer)}
}
