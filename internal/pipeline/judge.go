package pipeline

import (
	"cmp"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/identity"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

// verdict is what judging learned of an event that passed.
type verdict struct {
	verify.Result
	// frame is what to forward.
	frame *firehose.Frame
	// host is where the account lives, or zero if the event does not say.
	host endpoint.ID
}

var (
	errUntracked = reject.Errorf(reject.Untracked, "the index does not track the account")
	errTakenDown = reject.Errorf(reject.TakenDown, "the account is taken down on this relay")
)

// judge makes every check, and changes no account. It returns a wait if it
// needs an answer from the network first.
func (p *Pipeline) judge(ev *event) (verdict, error) {
	v := verdict{frame: &ev.Frame}
	a, err := p.journal.Accounts.Get(ev.DID)
	if err != nil {
		return v, err
	}
	if err := checkNew(ev, &a); err != nil {
		return v, err
	}
	if err := ev.DecodeOps(); err != nil {
		return v, err
	}
	policy := p.policy.Load()
	if policy.Wanted != nil && !policy.Wanted(ev.DID, a.Known, ev.Collections()) {
		return v, errUntracked
	}
	switch ev.Kind {
	case firehose.Identity:
		err = p.judgeIdentity(ev, &a, &v)
	case firehose.Account:
		err = p.judgeAccount(ev, &a, &v)
	default:
		err = p.judgeCommit(ev, &a, &v, policy.Strict)
	}
	return v, err
}

func checkNew(ev *event, a *account.Account) error {
	var seen bool
	switch ev.Kind {
	case firehose.Identity:
		seen = a.IdentityMark.Covers(&ev.Frame, ev.received)
	case firehose.Account:
		seen = a.AccountMark.Covers(&ev.Frame, ev.received)
	case firehose.Sync:
		if ev.Rev < a.Rev {
			return reject.Errorf(reject.OldSync, "#sync has rev %s, below the stored %s", ev.Rev, a.Rev)
		}
		seen = ev.Rev == a.Rev && a.SyncMark.Covers(&ev.Frame, ev.received)
	default:
		seen = ev.Rev <= a.Rev
	}
	if seen {
		return errDuplicate
	}
	return nil
}

// judgeCommit judges a #commit or a #sync.
func (p *Pipeline) judgeCommit(ev *event, a *account.Account, v *verdict, strict bool) (err error) {
	if a.TakenDown {
		return errTakenDown
	}
	if v.Result, err = verify.Event(&ev.Frame, ev.received); err != nil {
		return err
	}
	if strict && v.Proof != verify.Proved && a.Rev != "" {
		return reject.Errorf(reject.Unproved, "strict validation cannot prove rev %s: %s", ev.Rev, v.Proof)
	}
	id, err := p.authorize(ev, func(id *identity.Identity) error { return v.Commit.CheckSignature(id.Key) })
	if err != nil {
		return err
	}
	v.host = endpoint.IDOf(id.PDS.Host)
	if !a.Upstream.Inactive {
		return nil
	}
	// The #account that reactivated it may have been missed.
	answer, err := p.askPDS(ev, id.PDS)
	switch {
	case err != nil:
		return err
	case answer.err != nil:
		return reject.Errorf(reject.Inactive, "the account is inactive (%s), and asking its PDS failed: %v", a.Upstream.Status, answer.err)
	case !answer.active:
		return reject.Errorf(reject.Inactive, "the account is inactive (%s)", a.Upstream.Status)
	}
	return nil
}

func (p *Pipeline) judgeIdentity(ev *event, a *account.Account, v *verdict) error {
	id, err := p.freshIdentity(ev)
	if err != nil && (reject.ReasonOf(err) != reject.DIDNotFound || !a.Known) {
		return err // a known account's tombstone is news
	}
	// Any host may send this, but only the account's own may call its handle invalid.
	handle, _ := syntax.ParseHandle(ev.Handle)
	disowned := handle == syntax.HandleInvalid && (ev.origin.pds == "" || ev.origin.pds == id.PDS.Host)
	if ev.Handle != "" && !disowned && (handle == "" || string(handle.Normalize()) != id.Handle) {
		v.frame = ev.WithHandle(cmp.Or(id.Handle, string(syntax.HandleInvalid)))
	}
	return nil
}

func (p *Pipeline) judgeAccount(ev *event, a *account.Account, v *verdict) error {
	if ev.origin.pds == "" {
		return p.checkDispute(ev, a)
	}
	v.host = endpoint.IDOf(ev.origin.pds)
	// A host that an account has just left reports it deactivated, so a cached
	// document is not enough to take one out of service.
	if !ev.Active {
		_, err := p.freshIdentity(ev)
		if reject.ReasonOf(err) == reject.DIDNotFound && a.Host == v.host {
			return nil // the DID was tombstoned with the account
		}
		if err != nil {
			return err
		}
	}
	_, err := p.authorize(ev, func(*identity.Identity) error { return nil })
	return err
}

// checkDispute catches a relay that replays, under a new time, a status that
// another source has since replaced. The PDS decides, if it can be reached.
func (p *Pipeline) checkDispute(ev *event, a *account.Account) error {
	claimed := standingOf(ev)
	if claimed == a.Upstream || claimed != a.Superseded || a.StatusSource == ev.origin.id {
		return nil
	}
	id, err := p.cachedIdentity(ev)
	if err != nil {
		if _, waiting := err.(wait); waiting { //nolint:errorlint // a wait is never wrapped
			return err
		}
		return nil
	}
	answer, err := p.askPDS(ev, id.PDS)
	if err == nil && answer.err == nil && answer.active != ev.Active {
		return reject.Errorf(reject.Contradicted, "sources disagree, and the PDS says active is %t", answer.active)
	}
	return err
}

func standingOf(ev *event) account.Standing {
	return account.Standing{Inactive: !ev.Active, Status: ev.Status}
}

// A host that claims an account wrongly several times in a row is refused
// without further look-ups for a while.
const (
	mismatchesToTrust = 3
	mismatchRefreshes = 15
)

type hostClaim struct {
	did  syntax.DID
	host string
}

type mismatch struct {
	count int
	at    time.Time
}

// authorize returns the account's identity if the origin may speak for it and
// check passes. What fails with a cached identity is tried with a fresh one.
func (p *Pipeline) authorize(ev *event, check func(*identity.Identity) error) (identity.Identity, error) {
	id, err := p.cachedIdentity(ev)
	if err != nil {
		return id, err
	}
	fresh := ev.lane.lookup.freshFor(ev)
	if host := ev.origin.pds; host == "" || host == id.PDS.Host {
		err = check(&id)
	} else {
		err = reject.Errorf(reject.WrongHost, "sent by %s, but the DID document names %q", host, id.PDS.Host)
		key := hostClaim{ev.DID, host}
		seen, _ := p.wrongHosts.Get(key)
		if time.Since(seen.at) > mismatchRefreshes*p.timing.Refresh {
			seen.count = 0
		}
		if fresh {
			p.wrongHosts.Add(key, mismatch{seen.count + 1, time.Now()})
		}
		fresh = fresh || seen.count >= mismatchesToTrust
	}
	if err != nil && !fresh {
		return id, wait(p.lookUp)
	}
	return id, err
}
