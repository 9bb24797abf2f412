package home

import (
	"fmt"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

// account is what is known of one.
type account struct {
	api.Repo
	// takenDownHere is set for the operator's own takedown.
	takenDownHere bool
	// host is the answer for its PDS, unless there is nothing to say of that.
	host *answer
}

// statusVerdict words a status that withholds an account. A PDS may make up its own.
func statusVerdict(status string) finding {
	switch status {
	case api.StatusThrottled:
		return finding{Tone: bad, Title: "Kept out by its PDS's account limit", Advice: reasons[reject.AccountLimit].advice}
	case api.StatusDeactivated:
		return finding{Tone: warn, Title: "Deactivated", Advice: "Activate it on the PDS that its DID document names. That is also the last step of a move."}
	case api.StatusDeleted:
		return finding{Tone: warn, Title: "Deleted", Advice: "If it has moved instead, check that its DID document names the new PDS, and activate it there."}
	case api.StatusTakenDown, api.StatusSuspended:
		return finding{Tone: bad, Title: "Taken down or suspended", Advice: "Ask whoever runs its PDS, and then this server's operator."}
	}
	return finding{Tone: warn, Title: "Inactive", Advice: "Its commits pass again when its PDS says that it is active.", Quote: status}
}

// revTime is when a rev was made. Some hosts count revs up from 0, which tells no time.
func revTime(rev string) (at time.Time, ok bool) {
	tid, err := syntax.ParseTID(rev)
	if err != nil {
		return time.Time{}, false
	}
	return tid.Time(), tid.Time().Year() >= 2022
}

// isDownload tells the index's failure to fetch a repository, whose source is a
// bare host, from an event's rejection, whose source is a URL.
func isDownload(r *api.Rejection) bool { return !strings.Contains(r.Source, "://") }

// lastRejection words an account's. Any host can send rubbish under any DID, so
// only what came from the account's own PDS is quoted.
func lastRejection(r *api.Repo) finding {
	last := r.LastRejection
	if isDownload(last) {
		return finding{Tone: warn, Title: "The index could not fetch its repository",
			Advice: "It tries again by itself. Check that the PDS answers com.atproto.sync.getRepo with a valid repository."}
	}
	f := explainRejection(last.Reason, last.Detail)
	from, _ := endpoint.Parse(last.Source)
	if home, err := endpoint.Parse(r.PDS); err != nil || home.Host != from.Host {
		f.Quote = ""
		if last.Reason != reject.WrongHost.String() {
			f.Advice += " It did not come straight from the account's PDS, so another server may be at fault."
		}
	}
	return f
}

// stillRefused reports whether the last rejection is the account's last word:
// nothing of it has passed, or no commit that was made later.
func stillRefused(r *api.Repo) bool {
	if r.LastRejection == nil || isDownload(r.LastRejection) {
		return false
	}
	made, _ := revTime(r.Rev)
	return r.Status == api.StatusUnknown || lastRejection(r).Tone == bad && made.Unix() <= r.LastRejection.At
}

// accountVerdict gives the likeliest answer to "why are my posts not getting
// through?". A status comes first, since it causes rejections; a rejection comes
// before a wait, since a refused account also waits while its DID is checked again.
func accountVerdict(a *account) finding {
	switch {
	case a.takenDownHere:
		return finding{Tone: bad, Title: "Taken down on this server", Advice: askOperator}
	case len(a.WithheldBy) > 0:
		return finding{Tone: bad, Title: "Withheld by another relay that this server reads", Advice: "Its PDS cannot lift that. Ask this server's operator."}
	case a.Status != api.StatusActive && a.Status != api.StatusUnknown:
		return statusVerdict(a.Status)
	case a.RevWentBack != "":
		return reasons[reject.RevWentBack].about("")
	case stillRefused(&a.Repo):
		return lastRejection(&a.Repo)
	case a.Held != "":
		return finding{Tone: warn, Title: "Its events are waiting, and none is dropped", Advice: "Its DID is being looked up, or an earlier event is awaited. Look again in two minutes."}
	case a.host != nil && a.host.blocks:
		return finding{Tone: warn, Title: "Held up at its PDS", Advice: "Nothing of the account itself was refused. See its PDS, below."}
	case a.Status == api.StatusUnknown:
		return finding{Tone: neutral, Title: "Nothing of it has come yet", Advice: "No event has passed, and none was refused lately. Post something, and look again, or look up the hostname of its PDS."}
	}
	return finding{Tone: good, Title: "Getting through", Advice: "If an app still lacks a post, ask which relay that app reads."}
}

var indexStates = map[string]string{
	"synced": "up to date", "partial": "being fetched", "queued": "waiting to be fetched", "fetching": "being fetched",
	"failed": "could not be fetched", "inactive": "withheld while it is inactive",
}

func accountFacts(a *account, now time.Time) (facts []fact) {
	if a.Handle != "" && a.Handle != string(syntax.HandleInvalid) {
		facts = append(facts, fact{"Claims the handle", a.Handle})
	}
	if made, ok := revTime(a.Rev); ok {
		facts = append(facts, fact{"Last commit", fmt.Sprintf("%s (rev %s)", ago(made, now), a.Rev)})
	} else if a.Rev != "" {
		facts = append(facts, fact{"Last commit", "rev " + a.Rev})
	}
	if a.GapCount > 0 {
		facts = append(facts, fact{"Gaps", fmt.Sprintf("Commits are missing in %s. Consumers fetch what they lack from the PDS.", count(a.GapCount, "place"))})
	}
	if a.Index != nil && indexStates[a.Index.State] != "" {
		facts = append(facts, fact{"In the index", indexStates[a.Index.State] + ", with " + count(a.Index.Records, "record")})
	}
	return facts
}

// describeAccount answers for an account, and then for its PDS. Of an account
// that is taken down it says no more than getRepoStatus does.
func describeAccount(a *account, now time.Time) []answer {
	out := answer{Kind: "Account", Subject: a.DID, Verdict: accountVerdict(a)}
	if a.takenDownHere || len(a.WithheldBy) > 0 {
		return []answer{out}
	}
	out.Facts = accountFacts(a, now)
	if last := a.LastRejection; last != nil {
		when := ago(time.Unix(last.At, 0), now)
		if f := lastRejection(&a.Repo); f == out.Verdict {
			out.Facts = append(out.Facts, fact{"Refused", when + ", as " + last.Reason})
		} else {
			out.Rejections = []rejection{{finding: f, Reason: last.Reason, When: when}}
		}
	}
	if a.host == nil {
		return []answer{out}
	}
	return []answer{out, *a.host}
}

// describeReportedAccount answers with another server's getRepoStatus.
func describeReportedAccount(did syntax.DID, s api.RepoStatus, now time.Time) answer {
	a := account{Repo: api.Repo{DID: string(did), Status: api.StatusName(s.Active, s.Status)}}
	if _, err := syntax.ParseTID(s.Rev); err == nil {
		a.Rev = s.Rev
	}
	out := answer{Kind: "Account", Subject: a.DID, Facts: append(accountFacts(&a, now), reported)}
	if out.Verdict = statusVerdict(api.NewFailure("", a.Status).Detail); s.Active {
		out.Verdict = finding{Tone: good, Title: "Active", Advice: "If its last commit is older than its last post, look up the hostname of its PDS."}
	}
	return out
}
